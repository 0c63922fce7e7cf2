import signal

from hypothesis import HealthCheck, settings

from spn.jit.kernels import leave_plain_python

# So that no test depends on how much work came before it. tests/jit runs the kernels as plain Python too.
leave_plain_python()

# Seeded, and with no deadline: the first example may compile kernels.
settings.register_profile(
    "spn", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("spn")

# A background job ignores Ctrl-C, and so would the processes that the tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)
