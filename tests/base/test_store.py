"""Programs kept between processes: used when sound, and otherwise compiled anew."""

import io
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest

import jaxbcd as jb
from jaxbcd._base import executables, store
from jaxbcd._base.compiling import compiled

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
TRACED = []


@compiled(0)
def solved(scale, matrix):
    TRACED.append(scale)
    return scale * jnp.linalg.solve(matrix, jnp.ones(len(matrix)))


def compiles(scale=1.0):
    """Whether a process that knows nothing but the store has to compile."""
    jax.clear_caches()
    TRACED.clear()
    np.testing.assert_allclose(solved(scale, np.diag([2.0, 4.0])), [scale / 2, scale / 4])
    return bool(TRACED)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "_chosen", [])
    monkeypatch.delenv("JAXBCD_CACHE_DIR")
    return jb.keep_compilations(tmp_path / "new" / "store")


def test_a_program_is_compiled_once_for_each_static_value(folder):
    assert [compiles(), compiles(), compiles(2.0), compiles(2.0)] == [True, False, True, False]
    assert jb.keep_compilations(False) is None and compiles()


def test_the_library_keeps_nothing_unless_asked(folder, monkeypatch):
    store._chosen.clear()
    assert store.current_store() is None
    store._chosen.clear()
    monkeypatch.setenv("JAXBCD_CACHE_DIR", str(folder))
    assert store.current_store().folder == folder


@pytest.mark.parametrize(
    "damage",
    [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:-9] + bytes([b[-9] ^ 1]) + b[-8:]],
    ids=["truncated", "empty", "one bit"],
)
def test_a_damaged_entry_is_repaired(folder, damage):
    compiles()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert compiles() and not compiles()


def test_an_entry_that_is_whole_but_does_not_load_is_replaced(folder):
    compiles()
    (entry,) = folder.iterdir()
    entry.write_bytes(store._with_checksum(entry, b"no pickle"))
    assert compiles() and not compiles()


def test_other_versions_processors_and_settings_have_entries_of_their_own(monkeypatch):
    compiles()
    with jax.default_matmul_precision("highest"):
        assert compiles()
    for owner, name, value in [(store, "_processor", lambda: ["other"]), (jax, "__version__", "9")]:
        with monkeypatch.context() as patch:
            patch.setattr(owner, name, value)
            store._environment.cache_clear()
            assert compiles()
        store._environment.cache_clear()
    assert not compiles()


def test_the_longest_unused_entries_go_first_and_other_files_stay(folder):
    (folder / "notes.txt").write_bytes(bytes(5000))
    small = store.Store(folder, 2500)
    for age, name in enumerate("ab"):
        small.write(name, bytes(1000))
        os.utime(small._path(name), (age, age))
    assert small.read("a")
    small.write("c", bytes(1000))
    small.write("too large", bytes(3000))
    assert [name for name in ("a", "b", "c", "too large") if small.read(name)] == ["a", "c"]
    assert len(list(folder.iterdir())) == 3


@posix_only
def test_nothing_is_loaded_that_others_could_have_written(folder):
    compiles()
    (entry,) = folder.iterdir()
    entry.chmod(0o666)
    assert compiles() and not compiles()
    for place, mode in [(folder, 0o777), (folder, 0o770), (folder.parent, 0o777)]:
        place.chmod(mode)
        assert compiles()
        with pytest.warns(UserWarning, match="other users can write"):
            assert jb.keep_compilations(folder) is None
        place.chmod(0o700)
        assert jb.keep_compilations(folder) == folder and not compiles()


def test_an_address_is_never_taken_for_a_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "gs://bucket/cache")
    assert jb.keep_compilations() == tmp_path.resolve() / "jaxbcd"
    with pytest.warns(UserWarning, match="not a local folder"):
        assert jb.keep_compilations("gs://bucket/cache") is None
    assert {path.name for path in tmp_path.iterdir()} == {"new", "jaxbcd"}


def test_a_folder_that_cannot_be_made_is_done_without(tmp_path):
    (tmp_path / "file").touch()
    with pytest.warns(UserWarning, match="not kept"):
        assert jb.keep_compilations(tmp_path / "file" / "store") is None
    assert compiles()


def test_a_program_that_holds_a_users_function_is_not_kept(folder):
    assert compiled(0)(lambda function, x: function(x))(lambda x: 2 * x, 3.0) == 6
    assert not list(folder.iterdir())


def test_a_fit_from_the_store_loads_every_program_and_is_the_same_fit(folder, monkeypatch):
    u, noise = np.random.default_rng(0).standard_normal((2, 200))
    plant = jb.Model([jb.TransferFunction([2], [3, 1])])
    data = jb.Data(u, oracle.simulate(plant, u, np.arange(200.0)) + 0.1 * noise, dt=1)
    jax.clear_caches()
    fresh = jb.fit(data, plant)
    jax.clear_caches()
    loaded, load = [], executables._loaded
    monkeypatch.setattr(executables, "_loaded", lambda c: loaded.append(load(c)) or loaded[-1])
    jax.tree.map(np.testing.assert_array_equal, jb.fit(data, plant), fresh)
    assert None not in loaded and len(loaded) == len(list(folder.iterdir())) > 0


def python(script, where, store_folder=""):
    """What a fresh process prints, with the package that is in the folder `where`."""
    settings = {"PYTHONPATH": str(where), "JAXBCD_CACHE_DIR": str(store_folder)}
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=where,
        env=os.environ | settings | {"PYTHONDONTWRITEBYTECODE": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    return done.stdout.strip()


GAIN = "from jaxbcd._base.compiling import compiled\ngain = compiled()(lambda x: {} * x)\n"


def test_a_package_upgraded_under_a_process_leaves_no_old_program(tmp_path, folder):
    shutil.copytree(Path(jb.__file__).parent / "_base", tmp_path / "jaxbcd" / "_base")
    for name in ("__init__.py", "__init__.pyi"):
        shutil.copy(Path(jb.__file__).with_name(name), tmp_path / "jaxbcd")
    (tmp_path / "jaxbcd" / "gain.py").write_text(GAIN.format(2))
    load, run = "from jaxbcd.gain import gain\n", "print(gain(1))\n"
    upgrade = f"import pathlib; pathlib.Path('jaxbcd/gain.py').write_text({GAIN.format(3)!r})\n"
    assert python(load + upgrade + run, tmp_path, folder) == "2"
    assert python(load + run, tmp_path, folder) == "3"
    assert len(list(folder.iterdir())) == 1


def test_a_thread_that_outlives_the_main_thread_can_fit():
    script = """
import threading, jax, numpy as np, jaxbcd as jb

def fit():
    threading.main_thread().join()
    step = np.float32(2 - 2 * np.exp(-np.arange(50) / 3))
    start = jb.Model([jb.TransferFunction([1], [2, 1])])
    print(jb.fit(jb.Data(np.ones_like(step), step, dt=1), start).model.blocks[0].num[0])

threading.Thread(target=fit).start()
"""
    assert float(python(script, Path(jb.__file__).parents[1])) == pytest.approx(2, rel=1e-3)


def test_a_program_compiles_where_no_thread_can_be_started(monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't create new thread at interpreter shutdown")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert compiles() and not compiles()


@pytest.mark.parametrize("terminal", [True, False])
def test_compiling_shows_on_a_terminal_and_leaves_no_trace(monkeypatch, terminal):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    compiles()
    text = screen.getvalue()
    assert ("compiling" in text) == terminal and len(text) == 2 * text.count("\b")
