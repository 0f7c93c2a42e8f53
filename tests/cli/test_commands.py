"""What all the commands have in common."""

from unittest.mock import MagicMock

import pytest
from click.testing import CliRunner

import stdist
from stdist._cli.main import cli
from stdist._schedule import launch


@pytest.mark.parametrize("name", ["fill", "fit", "validate", "sensitivity"])
@pytest.mark.parametrize(("where", "hosts"), [([], 1), (["--cluster", "jobs.yaml"], 0)])
def test_a_host_is_launched_only_for_the_embedded_cluster(monkeypatch, name, where, hosts):
    monkeypatch.setattr(launch, "launch_host", MagicMock())
    monkeypatch.setitem(vars(stdist), name, MagicMock())
    done = CliRunner().invoke(cli, [name, "in.nc", "-o", "out", *where])
    assert (done.exit_code, launch.launch_host.call_count) == (0, hosts)


def test_the_list_of_commands_cuts_no_description_short():
    listed = CliRunner().invoke(cli, ["--help"], terminal_width=78).output.partition("Commands:")[2]
    assert "sensitivity" in listed and "..." not in listed
