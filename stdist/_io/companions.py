"""Masks, covariates and other layers, from the input or elsewhere, lined up with the input's cells."""

import os
from dataclasses import replace
from pathlib import PurePath

import numpy as np
import xarray as xr

from stdist._errors import InputError
from stdist._io.fields import Field, compact, pick, spread
from stdist._io.folders import locate, normalise
from stdist._io.geometry import Curvilinear, Rectilinear
from stdist._io.layout import find_name, gridded_variables, listing
from stdist._io.options import LayerSpec, ReadOptions, is_path
from stdist._io.plane import read_crs
from stdist._io.sources import Source
from stdist._io.stack import UNNAMED, Stack, open_stack


def open_companion(spec: LayerSpec, option: str, stack: Stack, options: ReadOptions) -> tuple[str, Field]:
    """Return the name and the field of the layer that ``option`` was given."""
    with stack.sources[0].opened() as dataset:
        if (
            isinstance(spec, str)
            and not _is_there(spec, unless_in=dataset)
            and (own := find_name(dataset, spec))
        ):
            return own, stack.field(own)
        variable = dataset.variables[stack.name]
        choices = listing(name for name in gridded_variables(dataset) if name != stack.name)
    var = None
    if is_path(spec):
        spec, var = _split(os.fspath(spec), option, choices)
    elif isinstance(spec, np.ndarray):
        spec = _labelled(spec, variable, stack, option)
    elif not isinstance(spec, xr.DataArray | xr.Dataset):
        raise InputError(f"{option} takes a variable's name, FILE[:NAME] or a DataArray, not {spec!r}.")
    if isinstance(spec, xr.DataArray) and not set(stack.plane.dims) <= set(spec.dims):
        spec = _broadcast(spec, stack)
    try:
        if var is None and option == "--mask" and not isinstance(spec, xr.DataArray):
            var = _usual_mask(spec)
        own_options = ReadOptions(var=var, select=options.select, duplicate_times=options.duplicate_times)
        other = open_stack(spec, own_options)
        field = _line_up(other, stack)
    except InputError as error:
        raise InputError(
            f"{option}: {str(error).replace('with --var', f'as in {option} FILE:NAME')}"
        ) from error
    if other.name == "band_data" and isinstance(spec, str):
        return PurePath(spec).stem, field
    return other.name, field


def _is_there(text: str, unless_in: xr.Dataset | None = None) -> bool:
    if unless_in is not None and text in unless_in.variables:
        return False
    return "*" in text or locate(normalise(text)).exists()


def _split(text: str, option: str, choices: str) -> tuple[str, str | None]:
    """Split FILE[:NAME]; a colon may also belong to a URL or to the file's name."""
    path, colon, name = text.rpartition(":")
    if colon and path and not name.startswith("//") and _is_there(path):
        return path, name
    if text and _is_there(text):
        return text, None
    raise InputError(
        f"{option} {text!r} is neither a file nor a variable of the input, which has: {choices}. "
        "Give NAME, FILE or FILE:NAME."
    )


def _usual_mask(spec: str | xr.Dataset) -> str | None:
    """Return the one variable with "mask" in its name, if a file or Dataset has one."""
    if isinstance(spec, str):
        if not os.path.exists(spec) or (os.path.isdir(spec) and not spec.rstrip("/").endswith(".zarr")):
            return None
        with Source(normalise(spec)).opened() as dataset:
            return _usual_mask(dataset)
    masks = [name for name in gridded_variables(spec) if "mask" in name.lower()]
    return masks[0] if len(masks) == 1 else None


def _labelled(array: np.ndarray, variable: xr.Variable, stack: Stack, option: str) -> xr.DataArray:
    """Name a bare array's dimensions after the input's, or after its horizontal ones."""
    dims = [dim for dim in variable.dims if array.ndim > 2 or dim in stack.plane.dims]
    expected = tuple(variable.sizes[dim] for dim in dims)
    if array.shape != expected:
        raise InputError(f"{option} has shape {array.shape}, but the input's is {expected}. Make them agree.")
    return xr.DataArray(array, dims=dims)


def _broadcast(array: xr.DataArray, stack: Stack) -> xr.DataArray:
    """Spread a profile, such as a function of time or of latitude, over the input's grid."""
    with stack.sources[0].opened() as dataset:
        if not set(array.dims) <= set(dataset.variables[stack.name].dims):
            return array
        lines = {
            dim: dataset.variables[dim].values if dim in dataset.variables else dataset.sizes[dim]
            for dim in stack.plane.dims
            if dim not in array.dims
        }
    return array.expand_dims(lines)


def _line_up(other: Stack, stack: Stack) -> Field:
    field = other.field(other.name)
    label = "it" if other.name == UNNAMED else repr(other.name)
    mine, theirs = stack.plane.geometry, other.plane.geometry
    if (
        isinstance(mine, Rectilinear)
        and isinstance(theirs, Rectilinear)
        and stack.layout.x
        and other.layout.x
    ):
        _check_crs(other, stack, label)
        rows = other.plane.rows[_locate(mine.y, theirs.y, None, f"{label} has no row at y")]
        turn = 360 if mine.spherical else None
        columns = other.plane.columns[_locate(mine.x, theirs.x, turn, f"{label} has no column at x")]
        field = replace(field, rows=compact(rows), columns=compact(columns))
    else:
        field = _by_position(field, other, stack, label)
    if field.shape[0] == 1:
        return field
    wanted, held = stack.series.times, other.series.times
    if wanted.kind == held.kind and other.layout.time:
        steps = _nearest(wanted.values, held.values)
        # Daily products stamp the same day at midnight or at noon.
        absent = np.abs(held.values[steps] - wanted.values) > 0.5001 * np.diff(held.values).min()
        if wanted.calendar is not None:
            same_day = np.searchsorted(np.floor(held.values), np.floor(wanted.values)).clip(
                max=len(held.values) - 1
            )
            daily = np.diff(held.values).min() > 0.9
            steps = np.where(
                daily & (np.floor(held.values[same_day]) == np.floor(wanted.values)), same_day, steps
            )
        if absent.any():
            raise InputError(
                f"{label} has no step at {wanted[np.flatnonzero(absent)].labels()[0]}. "
                "Supply it, or narrow the run with --start and --end."
            )
    else:
        steps = _steps_by_position(other, stack, label)
    return replace(field, files=compact(pick(field.files, steps)), steps=compact(pick(field.steps, steps)))


def _steps_by_position(other: Stack, stack: Stack, label: str) -> np.ndarray:
    count, kinds = len(other.series.steps), (other.series.times.kind, stack.series.times.kind)
    if other.series.times.calendar and stack.series.times.calendar:
        raise InputError(f"{label} is dated in {kinds[0]}, and the input in {kinds[1]}. Convert one of them.")
    if len(stack.sources) == 1 and stack.layout.dims[0]:
        with stack.sources[0].opened() as dataset:
            if count == dataset.sizes[stack.layout.dims[0]]:
                return stack.series.steps
    if count != len(stack.series.steps):
        raise InputError(
            f"{label} has {count} steps and the input {len(stack.series.steps)}, with no dates to match "
            "them by. Give both a time coordinate."
        )
    return np.arange(count)


def _by_position(field: Field, other: Stack, stack: Stack, label: str) -> Field:
    """Line up grids of one shape, of which one has no coordinates, or both have 2-D ones."""
    if set(other.plane.dims) == set(stack.plane.dims):
        y, x = stack.plane.dims
    else:
        y, x = (
            other.layout.dims[1:] if stack.plane.dims == stack.layout.dims[1:] else other.layout.dims[:0:-1]
        )
    with stack.sources[0].opened() as mine, other.sources[0].opened() as theirs:
        expected, found = (
            tuple(mine.sizes[dim] for dim in stack.plane.dims),
            (theirs.sizes[y], theirs.sizes[x]),
        )
    if found != expected:
        raise InputError(
            f"{label} has {found[0]} x {found[1]} cells and the input {expected[0]} x {expected[1]}, with no "
            "coordinates to match them by. Regrid it to the input's grid."
        )
    place = {"rows": compact(stack.plane.rows), "columns": compact(stack.plane.columns)}
    here, there = stack.plane.geometry, other.plane.geometry
    if isinstance(here, Curvilinear) and isinstance(there, Curvilinear):
        if other.plane.rows.shape + other.plane.columns.shape == here.latitude.stored.shape[1:]:
            (y, x), place = other.plane.dims, {"rows": field.rows, "columns": field.columns}
        sample = (np.zeros(1, int), spread(len(stack.plane.rows), 20), spread(len(stack.plane.columns), 20))
        for own, layer in ((here.latitude, there.latitude), (here.longitude, there.longitude)):
            moved = replace(layer.fields[0], dims=(None, y, x), rows=place["rows"], columns=place["columns"])
            if (np.abs((moved.take(*sample) - own.stored.take(*sample) + 180) % 360 - 180) > 1e-3).any():
                raise InputError(
                    f"{label} has other latitudes and longitudes than the input. Regrid it first."
                )
    return replace(field, dims=(field.dims[0], y, x), rows=place["rows"], columns=place["columns"])


def _check_crs(other: Stack, stack: Stack, label: str) -> None:
    with stack.sources[0].opened() as mine, other.sources[0].opened() as theirs:
        first, second = read_crs(mine, stack.name), read_crs(theirs, other.name)
    if first is None or second is None or (first.is_geographic and second.is_geographic):
        return
    import pyproj

    geometry = stack.plane.geometry
    assert isinstance(geometry, Rectilinear)
    # Equal systems are often spelled differently, so see whether a point moves.
    point = np.array([geometry.x[0], geometry.y[0]])
    moved = pyproj.Transformer.from_crs(first, second, always_xy=True).transform(*point)
    if not np.allclose(
        moved, point, rtol=0, atol=np.ravel(geometry.spacing(*np.zeros((2, 1), int))).min() / 2
    ):
        raise InputError(
            f"{label} is in {second.name!r}, and the input in {first.name!r}. Reproject it first."
        )


def _nearest(wanted: np.ndarray, held: np.ndarray) -> np.ndarray:
    return np.searchsorted((held[1:] + held[:-1]) / 2, wanted)


def _locate(wanted: np.ndarray, held: np.ndarray, turn: float | None, complaint: str) -> np.ndarray:
    """Return where the ascending ``held`` has each ``wanted``, to a tenth of a cell."""
    cells = [np.diff(line).min() for line in (wanted, held) if len(line) > 1]
    tolerance = 0.1 * min(cells) if cells else 1e-6 * abs(wanted[0])
    turned = held[0] - tolerance + (wanted - held[0] + tolerance) % turn if turn else wanted
    positions = _nearest(turned, held)
    absent = np.abs(held[positions] - turned) > tolerance
    if absent.any():
        raise InputError(
            f"{complaint} = {wanted[absent][0]:.8g}: its {len(held)} run from {held[0]:.8g} to "
            f"{held[-1]:.8g}. Regrid it to the input's grid, or keep the part that it covers with --bbox."
        )
    return positions
