import pytest

from csaga._cli import main


@pytest.fixture
def run(capsys):
    def command(line, code=0):
        assert main(line.split()) == code
        return capsys.readouterr()

    return command
