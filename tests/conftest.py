import gc
import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def real_data():
    """The folder of real recordings, which are not part of the repository."""
    folder = os.environ.get("DBNKIT_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set DBNKIT_DATA to a folder of real recordings")
    return Path(folder).resolve()


@pytest.fixture(params=["torch", "numba"])
def backend(request, monkeypatch):
    """Each back end in turn, as the default of `compile`."""
    return use_backend(request.param, monkeypatch)


@pytest.fixture(params=["torch", "interpreted", pytest.param("numba", marks=pytest.mark.slow)])
def any_backend(request, monkeypatch):
    """For tests of many small networks, which take seconds each to compile. "interpreted" runs
    the same generated loops in Python, where every index is checked."""
    return use_backend(request.param, monkeypatch)


def use_backend(name, patch):
    from dbnkit.compiler.codegen import native
    from dbnkit.network.dbn import DBN

    if name == "interpreted":
        patch.setattr(native, "_LOOPS", {})
        patch.setattr(native, "_compile", lambda source, *_: native.interpreted(source))
    patch.setitem(DBN.compile.__kwdefaults__, "backend", "torch" if name == "torch" else "numba")
    return name


def pytest_configure(config):
    """Test workers run side by side, and threads would only fight over the cores."""
    # Importing pomegranate starts numba, which imposes its own count on torch.
    for library in ("OMP", "OPENBLAS", "MKL", "NUMBA"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")
    os.environ.setdefault("DBNKIT_CACHE_DIR", str(config.rootpath / ".pytest_cache" / "dbnkit"))


def pytest_collection_finish():
    """Spare every later garbage collection the walk through torch, pandas and their like."""
    gc.freeze()
