import errno
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import invjax
from invjax.cli import _solve
from invjax.cli._messages import working
from invjax.cli._output import results_folder, write_summary

SOLVE = "solve A y --out out"


def contents(folder):
    files = (path for path in Path(folder).rglob("*") if not path.is_dir())
    return {path.relative_to(folder).as_posix(): path.read_text() for path in files}


@pytest.fixture
def writes(monkeypatch):
    """Makes `solve` write these files, and then call `then`."""

    def arrange(files, then=lambda: None):
        def run(args):
            with results_folder(args.out, overwrite=args.overwrite) as folder:
                for name, text in files.items():
                    (folder / name).parent.mkdir(exist_ok=True)
                    (folder / name).write_text(text)
                then()
                write_summary(folder, args, value=float("nan"))
            return 0

        monkeypatch.setattr(_solve, "run", run)

    return arrange


def test_the_module_runs_and_help_needs_no_jax():
    command = [sys.executable, "-X", "importtime", "-m", "invjax", "--version"]
    done = subprocess.run(command, text=True, capture_output=True, cwd=Path(__file__).parents[2])
    assert (done.returncode, done.stdout) == (0, f"invjax {invjax.__version__}\n")
    imported = {line.split()[-1] for line in done.stderr.splitlines()}
    assert "invjax.cli" in imported and not imported & {"jax", "numpy", "matplotlib"}


@pytest.mark.parametrize("name", ["", "solve", "reconstruct", "kinetics", "demo"])
def test_help_has_examples(name, command):
    status, out, _ = command(f"{name} --help")
    assert status == 0 and f"examples:\n  invjax {name}" in out


@pytest.mark.parametrize("line", ["", "fit", "solve A y", f"{SOLVE} --rule x", f"{SOLVE} --what"])
def test_a_mistaken_command_line_is_one_line(line, refused):
    assert "--help" in refused(line)


@pytest.mark.parametrize("terminal", [True, False])
def test_long_work_shows_in_a_terminal_alone(terminal, capsys, monkeypatch):
    monkeypatch.setattr("invjax._core.progress.PATIENCE", 0.02)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    shown = ""
    with working("Solving"):
        for _ in range(200 if terminal else 4):
            time.sleep(0.05)
            if shown := shown + capsys.readouterr().err:
                break
    assert "Solving: 00:" in shown if terminal else shown == ""


def test_debug_shows_the_error(command):
    with pytest.raises(FileNotFoundError):
        command(f"{SOLVE} --debug")


def test_results_are_replaced_only_on_request_and_other_files_stay(command, refused, writes):
    writes({"a": "1", "scan/stale": "1"})
    assert command(SOLVE).status == 0
    summary = json.loads(Path("out/summary.json").read_text())
    assert (summary["format_version"], summary["invjax_version"]) == (1, invjax.__version__)
    assert (summary["files"], summary["value"]) == (["a", "scan/stale"], None)
    Path("out/notes").write_text("mine")
    writes({"a": "2"})
    assert "--overwrite" in refused(SOLVE)
    assert command(f"{SOLVE} --overwrite").status == 0
    assert sorted(path.name for path in Path("out").iterdir()) == ["a", "notes", "summary.json"]
    assert contents("out")["a"] == "2"


def test_a_file_of_the_same_name_is_not_replaced(refused, writes):
    Path("a").write_text("mine")
    writes({"a": "new"})
    assert "--overwrite" in refused("solve A y --out .")
    assert "is a file" in refused("solve A y --out a/b")
    assert contents(".") == {"a": "mine"}


def test_an_old_summary_cannot_steer_deletion_outside(command, writes, tmp_path):
    Path("out").mkdir()
    Path("keep").write_text("mine")
    Path("out/link").symlink_to(tmp_path)
    files = ["../keep", "link/keep"]
    for listed in (files, [str(tmp_path / "keep")]):
        Path("out/summary.json").write_text(json.dumps({"invjax_version": "0", "files": listed}))
        writes({})
        assert command(f"{SOLVE} --overwrite").status == 0
        assert Path("keep").exists()


def out_of_memory():
    raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 1 bytes.")


def full_disk():
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@pytest.mark.parametrize(
    ("accident", "status", "message"),
    [
        (lambda: signal.raise_signal(signal.SIGINT), 130, "interrupted"),
        (lambda: signal.raise_signal(signal.SIGTERM), 130, "interrupted"),
        (out_of_memory, 2, "Out of memory"),
        (full_disk, 2, "nothing was written. Free some space"),
    ],
)
def test_an_accident_leaves_things_as_they_were(accident, status, message, command, writes):
    writes({"a": "1"})
    command(SOLVE)
    before = contents("."), sorted(Path().rglob("*"))
    writes({"a": "2"}, then=accident)
    # A job in the background starts with Ctrl-C ignored.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        for line in (f"{SOLVE} --overwrite", "solve A y --out deep/new"):
            done = command(line)
            assert done.status == status and message in done.err
            assert (contents("."), sorted(Path().rglob("*"))) == before
    finally:
        signal.signal(signal.SIGINT, handler)


def test_an_interrupted_process_does_not_wait_for_its_work():
    """A thread that never ends stands for a compiled solve."""
    program = """if True:
        import sys, threading
        from invjax.cli import _solve, main
        def run(args):
            threading.Thread(target=threading.Event().wait).start()
            raise KeyboardInterrupt
        _solve.run = run
        sys.exit(main())"""
    command = [sys.executable, "-c", program, *SOLVE.split()]
    done = subprocess.run(command, capture_output=True, cwd=Path(__file__).parents[2], timeout=120)
    assert (done.returncode, done.stderr.strip()) == (130, b"invjax: error: interrupted.")


def test_a_failed_move_is_undone(command, writes, monkeypatch):
    writes({"a": "1", "b": "1"})
    command(SOLVE)
    before, rename = contents("."), Path.rename
    monkeypatch.setattr(
        Path, "rename", lambda a, b: full_disk() if a.match("new/b") else rename(a, b)
    )
    writes({"a": "2", "b": "2"})
    assert command(f"{SOLVE} --overwrite").status == 2
    assert contents(".") == before


def test_commands_run_in_float64_with_a_cache_that_may_fail(command, writes, monkeypatch):
    seen = []
    writes({}, then=lambda: seen.append(jax.jit(lambda: jnp.ones(7 + len(seen)) / 3)().dtype))
    Path("file").touch()
    jax.config.update("jax_enable_x64", False)
    try:
        for cache in ("cache", "file/cache"):
            monkeypatch.setenv("INVJAX_CACHE_DIR", cache)
            assert command(f"{SOLVE} --overwrite") == (0, "", "")
        assert not jax.config.jax_enable_x64 and not jax.config.jax_compilation_cache_dir
    finally:
        jax.config.update("jax_enable_x64", True)
    assert seen == ["float64"] * 2 and any(Path("cache").iterdir())
