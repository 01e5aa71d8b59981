import pytest

from egljax.cli import bench as command
from egljax.cli import main


@pytest.fixture
def bench(tmp_path, monkeypatch, capsys):
    """Runs ``egljax bench`` at a tiny scale, and returns the rows of each table that it prints."""
    print_rows, tables = command.print_rows, []

    def keep_and_print(rows, **options):
        tables.append(list(rows))
        print_rows(tables[-1], **options)

    def run(name, *options, scale=1e-4):
        tables.clear()
        status = main(["bench", name, "--scale", str(scale), "-o", str(tmp_path), *options])
        out, err = capsys.readouterr()
        print(out, err)
        assert status == 0
        assert all(heading in out for rows in tables for heading in rows[0])
        return tables[0] if len(tables) == 1 else list(tables)

    monkeypatch.setattr(command, "print_rows", keep_and_print)
    # Later tests share this process, and must keep its cores.
    monkeypatch.setattr("os.sched_setaffinity", lambda *_: None, raising=False)
    return run
