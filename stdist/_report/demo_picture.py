"""The demo's before-and-after picture."""

from pathlib import Path

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from stdist._report.colours import sd_colours, value_colours
from stdist._report.grid_plots import paint
from stdist._report.view import View


def save_picture(path: Path, truth: np.ndarray, joint: View, ignorable: View) -> None:
    """Draw the first step: what was seen, filled and hidden, above the sd and each model's errors."""
    figure = Figure(figsize=(10.5, 5.6), layout="constrained")
    above, below = figure.subplots(2, 3)
    values = value_colours(joint)
    images = {
        "Before: what the satellite saw": joint.observed,
        "After: filled": joint.mean,
        "The truth": truth,
    }
    for ax, (title, image) in zip(above, images.items(), strict=True):
        paint(joint, image[0], 0, values, ax)
        ax.set_title(title)
    figure.colorbar(values, ax=above, label="temperature (°C)", extend="both", shrink=0.9, pad=0.02)

    errors = ScalarMappable(Normalize(-1.5, 1.5), "RdBu_r")
    for ax, (name, view) in zip(below[1:], {"joint": joint, "ignorable": ignorable}.items(), strict=True):
        paint(joint, view.mean[0] - truth[0], 0, errors, ax)
        ax.set_title(f"Error of the {name} model")
    figure.colorbar(errors, ax=below, label="filled minus truth (°C)", extend="both", shrink=0.9, pad=0.02)
    mesh = paint(joint, joint.sd[0], 0, sd_colours(joint), below[0])
    below[0].set_title("Uncertainty")
    figure.colorbar(mesh, below[0].inset_axes((-0.06, 0.05, 0.04, 0.9)), location="left", label="sd (°C)")
    for ax in (*above, *below):
        ax.set_axis_off()
    figure.savefig(path, dpi=100)
