"""The limit on open files, which a process with many connections soon reaches."""

import resource
from contextlib import suppress

# macOS reports no hard limit, and then refuses more than its own maximum, which is 10,240 at the least.
_FINITE_LIMITS = (1 << 20, 1 << 16, 24_576, 10_240, 4096, 1024)


def allow_many_files() -> None:
    current, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    if current == resource.RLIM_INFINITY:
        return
    for wanted in (most, *(limit for limit in _FINITE_LIMITS if limit > current)):
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, most))
            return
