import gc
import importlib
import pkgutil

import pytest

import spn
from spn import compiling
from spn.jit.kernels import _Kernel

pytestmark = pytest.mark.slow


def test_the_rehearsals_call_the_kernels(monkeypatch):
    for module in pkgutil.walk_packages(spn.__path__, "spn."):
        if module.name != "spn.__main__":
            importlib.import_module(module.name)
    kernels = {each for each in gc.get_objects() if type(each) is _Kernel and each.__module__[:4] == "spn."}
    for kernel in kernels:
        monkeypatch.setattr(kernel, "_compiled", None)
    for job in compiling.JOBS:
        compiling.rehearse(job)
    functions = [kernel.function for kernel in kernels]
    callees = {id(each.__globals__.get(name)) for each in functions for name in each.__code__.co_names}
    missed = [k for k in kernels if not (k.inner or id(k) in callees or k._compiled)]
    # Its kernels are for chains too large to rehearse on, as the docs say.
    spared = "spn.solvers.timers.regenerative.iteration"
    assert not [f"{k.__module__}.{k.__name__}" for k in missed if k.__module__ != spared]
