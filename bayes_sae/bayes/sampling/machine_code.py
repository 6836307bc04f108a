"""Compile each kind of log density once, and keep the machine code on disk.

Most of the wait for PyTensor is its rewriting of the graph, which its own cache does not spare. So
the finished functions are stored by Numba, under the fingerprint of the graph before any rewriting.
Numba caches by source file, so each fingerprint gets its own copy of ``entry_points``. It would run
whatever bytes it found, so they are used only while they match the digest taken at the start.
"""

import hashlib
import importlib.util
import sys
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np
import pymc
import pytensor
from llvmlite import binding as llvm
from numba import float64, int64, uint64
from numba.types import CPointer, voidptr
from pytensor.compile.mode import Mode

from bayes_sae.bayes.sampling.fingerprints import UnknownOperationError, fingerprint
from bayes_sae.bayes.sampling.packing import Density
from bayes_sae.core.arrays import FloatArray, IntArray

_ENTRY_POINTS = Path(__file__).with_name("entry_points.py")
_DOUBLES = CPointer(float64)


class Functions(NamedTuple):
    log_density: Any
    record: Any

    def record_at(self, position: FloatArray, data: IntArray, width: int) -> FloatArray:
        """The start of the record that ``Density.packed`` describes."""
        kept = np.full(width, np.nan)
        pointers = (np.ctypeslib.as_ctypes(array) for array in (position, kept))
        self.record.ctypes(len(position), width, *pointers, data.ctypes.data)
        return kept


_loaded: dict[str, Functions] = {}


def cache_folder() -> Path:
    return Path(pytensor.config.base_compiledir, "bayes_sae")


def _module(name: str, path: Path) -> Any:
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    exec(compile(_ENTRY_POINTS.read_bytes(), path, "exec"), vars(module))
    return module


def _wrap(module: Any, cache: bool) -> Functions:
    return Functions(
        numba.cfunc(int64(uint64, *[_DOUBLES] * 3, voidptr), cache=cache)(module.log_density),
        numba.cfunc(int64(uint64, uint64, *[_DOUBLES] * 2, voidptr), cache=cache)(module.record),
    )


def _agree(functions: Functions, density: Density, packed: tuple[list[Any], list[Any]]) -> bool:
    """Whether the machine code gives the log density and the record that NumPy does."""
    position, data = np.linspace(-0.3, 0.4, density.dimension), density.joined()
    interpreted = pytensor.function(
        *packed, mode=Mode("py", None), on_unused_input="ignore", accept_inplace=True
    )
    logp, gradient, record = interpreted(position, *density.arguments())
    height = np.full(1, np.nan)
    pointers = (np.ctypeslib.as_ctypes(array) for array in (position, 0 * gradient, height))
    functions.log_density.ctypes(len(position), *pointers, data.ctypes.data)
    found = np.append(height, functions.record_at(position, data, len(record)))
    return np.allclose(found, np.append(logp, record), rtol=1e-6, atol=1e-6)


def _compile(module: Any, density: Density, cache: bool) -> Functions:
    packed = density.packed()

    def attempt(target: Any) -> Functions:
        function = pymc.pytensorf.compile(*packed, mode="NUMBA", on_unused_input="ignore")
        target.density = function.vm.jit_fn
        return _wrap(target, cache)

    # PyTensor's own store of compiled operations saves much of the time, but it has no digest.
    with suppress(Exception):
        if _agree(functions := attempt(module), density, packed):
            return functions
    if cache:
        _forget(module)
    with pytensor.config.change_flags(numba__cache=False):
        functions = attempt(_module(module.__name__, Path(module.__file__)))
    if not _agree(functions, density, packed):
        if cache:
            _forget(module)
        raise ArithmeticError("the compiled log density disagrees with NumPy's")
    return functions


def _store(module: Any) -> Path:
    """Numba chooses the folder: one of the user's own, if the source's cannot be written."""
    return Path(numba.njit(cache=True)(module.record).stats.cache_path)


def _stored_files(module: Any) -> list[Path]:
    return sorted(_store(module).glob("*.nb[ic]"))


def _forget(module: Any) -> None:
    for path in _stored_files(module):
        path.unlink(missing_ok=True)


def _digest(module: Any) -> bytes:
    contents = b"".join(path.read_bytes() for path in _stored_files(module))
    return hashlib.sha256(contents).digest()


def _stored(name: str, density: Density) -> Functions:
    source = cache_folder() / name / "entry_points.py"
    if not source.exists():
        source.parent.mkdir(parents=True, exist_ok=True)
        draft = source.with_name(uuid.uuid4().hex)
        draft.write_bytes(_ENTRY_POINTS.read_bytes())
        draft.replace(source)
    module = _module(name, source)
    seal = _store(module) / "digest"
    if seal.exists() and seal.read_bytes() == _digest(module):
        # The module has no density yet, so nothing can be compiled: this loads or it fails.
        with suppress(Exception):
            return _wrap(module, cache=True)
    _forget(module)
    functions = _compile(_module(name, source), density, cache=True)
    with suppress(OSError):
        seal.write_bytes(_digest(module))
    return functions


def _processor() -> list[Any]:
    """Numba keeps code for each kind of CPU, so several kinds on one home folder need one each."""
    chosen = [numba.config.CPU_NAME, numba.config.CPU_FEATURES, numba.config.ENABLE_AVX]
    return [llvm.get_process_triple(), llvm.get_host_cpu_name(), _features(), *map(str, chosen)]


def _features() -> str:
    try:
        return str(llvm.get_host_cpu_features().flatten())
    except RuntimeError:  # LLVM cannot list them on every platform
        return ""


def _name(density: Density) -> str:
    graph = fingerprint([*density.free, *density.data], density.outputs)
    versions = [sys.version, *(library.__version__ for library in (pymc, pytensor, numba, np))]
    code = [path.read_bytes() for path in (_ENTRY_POINTS, _ENTRY_POINTS.with_stem("packing"))]
    key = repr([graph, versions, _processor(), code])
    return "density_" + hashlib.sha256(key.encode()).hexdigest()[:32]


def functions_of(density: Density) -> Functions:
    try:
        name = _name(density)
    except UnknownOperationError:
        return _compile(_module("density_unnamed", _ENTRY_POINTS), density, cache=False)
    if name not in _loaded:
        try:
            _loaded[name] = _stored(name, density)
        except (OSError, RuntimeError):  # Numba raises the second if it has nowhere to write.
            _loaded[name] = _compile(_module(name, _ENTRY_POINTS), density, cache=False)
    return _loaded[name]
