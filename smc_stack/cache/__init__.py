"""The user's own cache. Whatever happens to it costs only time."""

import time

IMPORTED_AT = time.time_ns()  # so that an upgrade under a running process can be told
