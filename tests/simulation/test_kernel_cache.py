"""The kernel's cache and the compiling child, with tiny object code in place of the kernel."""

import hashlib
import os
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

import llvmlite.binding as llvm
import pytest

from qcli import NoAnswerError
from qcli.simulation.compiler import cache, child
from qcli.simulation.kernel.variants import VARIANTS
from qcli.simulation.kernel.world import World


def object_code(variants=VARIANTS):
    text = "\n".join(f"define i64 @advance_{name}(i64 %world) {{ ret i64 7 }}" for name in variants)
    return bytes(cache.target_machine().emit_object(llvm.parse_assembly(text)))


def works(kernels):
    return [kernel(World()) for kernel in kernels.values()] == [7] * len(VARIANTS)


@pytest.fixture(autouse=True)
def folders(monkeypatch, tmp_path):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "first"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "second"))


@pytest.fixture
def builds(monkeypatch):
    made, code = [], object_code()
    monkeypatch.setattr(cache, "compile_in_child", lambda: made.append(1) or code)
    return made


def test_it_compiles_once_and_says_so(builds):
    said = []
    for _ in range(2):
        assert works(cache.load(lambda doing, share: said.append(doing)))
    assert len(builds) == len(said) == 1 and said[0].startswith("Compiling")


def test_a_folder_that_cannot_be_written_falls_back_to_the_next(builds, tmp_path):
    (tmp_path / "first").write_text("a file where the folder should be")
    assert works(cache.load()) and works(cache.load())
    assert len(builds) == len(list(tmp_path.glob("second/qcli/*"))) == 1


DAMAGE = {
    "empty": lambda code, key: b"",
    "cut short": lambda code, key: child.with_checksum(code, key)[:-1],
    "of another kernel": lambda code, key: child.with_checksum(code, "another key"),
    "of an older qcli": lambda code, key: hashlib.sha256(b"hi\n" + code).digest() + b"hi\n" + code,
    "not object code": lambda code, key: child.with_checksum(b"hi\n" + code, key),
    "half the object code": lambda code, key: child.with_checksum(code[: len(code) // 2], key),
    "lacks a variant": lambda code, key: child.with_checksum(object_code(["plain"]), key),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_bad_file_is_built_again_and_replaced(damage, builds, tmp_path):
    cache.load()
    (kept,) = tmp_path.glob("first/qcli/*")
    kept.write_bytes(DAMAGE[damage](object_code(), cache._fingerprint()))
    assert works(cache.load()) and works(cache.load())
    assert len(builds) == 2


def test_code_that_does_not_link_is_not_saved(monkeypatch, tmp_path):
    monkeypatch.setattr(cache, "compile_in_child", lambda: b"not object code")
    with pytest.raises(NoAnswerError, match="cannot be linked"):
        cache.load()
    assert not list(tmp_path.rglob("*.bin"))


def test_first_runs_can_start_together(builds, tmp_path):
    with ThreadPoolExecutor(8) as pool:
        assert all(pool.map(lambda _: works(cache.load()), range(8)))
    assert len(list(tmp_path.glob("first/qcli/*"))) == 1


def test_what_else_the_child_prints_is_not_taken_for_code(monkeypatch, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import atexit, io, os, sys\n"
        "print('at the start', flush=True)\n"
        "atexit.register(os.write, 1, b'at the exit')\n"
        "sys.stdout = io.StringIO()\n"
        "sys.customized = True\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    script = f"import sys, {child.__name__} as c; sys.customized; c.send_to_parent({object_code()})"
    monkeypatch.setattr(child, "_ARGUMENTS", ("-c", script))
    assert child.compile_in_child() == object_code()


@pytest.mark.parametrize(
    ("script", "message"),
    [("print('only this')", "no object code"), ("raise SystemExit('no numba')", "no numba")],
)
def test_a_child_that_sends_no_code_is_an_error(script, message, monkeypatch):
    monkeypatch.setattr(child, "_ARGUMENTS", ("-c", script))
    with pytest.raises(NoAnswerError, match=message):
        cache.load()


def test_ctrl_c_ends_the_child(monkeypatch):
    def interrupted(process, timeout):
        started.append(process)
        raise KeyboardInterrupt

    started = []
    monkeypatch.setattr(child, "_ARGUMENTS", ("-c", "import time; time.sleep(600)"))
    monkeypatch.setattr(subprocess.Popen, "communicate", interrupted)
    with pytest.raises(KeyboardInterrupt):
        cache.load()
    assert started[0].returncode == (-signal.SIGKILL if os.name == "posix" else 1)
