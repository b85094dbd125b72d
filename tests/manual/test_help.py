import re
import shlex

import pytest

from hydra_mpi.cli import COMMANDS, _command, execute


@pytest.mark.parametrize("name", COMMANDS)
def test_help_fits_a_terminal_and_ends_with_an_example_that_parses(name, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    assert execute([name, "--help"]) == 0
    text = capsys.readouterr().out
    assert max(map(len, text.splitlines())) <= 80
    assert not re.search(r"[{}]|<\w+", text)

    words = shlex.split(text.split("Example:")[1].replace("\\\n", " "))
    command, *arguments = words[words.index("hydra-mpi") + 1 :]
    assert command == name
    _command(name).make_context(name, arguments)


def test_the_list_of_commands_has_a_line_for_each(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    assert execute(["--help"]) == 0
    lines = capsys.readouterr().out.split("Commands:\n")[1].split("\n\n")[0].splitlines()
    assert [line.split()[0] for line in lines] == list(COMMANDS)
    assert not any(line.endswith("...") for line in lines)
