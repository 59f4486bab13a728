"""Exits with 0 if this container's participants are healthy."""

import sys
from http.client import HTTPConnection  # Unlike urllib, it ignores the proxy that Docker may have set.

connection = HTTPConnection("127.0.0.1", 8080, timeout=5)
try:
    connection.request("GET", "/healthz")
    response = connection.getresponse()
except OSError as error:
    sys.exit(f"no answer: {error}")
print(response.read(500).decode(errors="replace"))
sys.exit(response.status != 200)
