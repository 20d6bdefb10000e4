"""The console's own process. It reads its parent's messages on standard input, and ends when that closes."""

import json
import os
import socket
import sys
import threading
from contextlib import suppress
from pathlib import Path

_NICENESS = 10
_SECONDS_TO_FINISH = 2


def serve() -> None:
    """It listens before it loads its libraries, so the parent need not wait to hear if the port is free."""
    settings = json.loads(sys.stdin.readline() or "null") or sys.exit()
    try:
        family = socket.AF_INET6 if ":" in settings["host"] else socket.AF_INET
        listener = socket.create_server((settings["host"], settings["port"]), family=family)
    except (OSError, UnicodeError, TypeError) as error:
        code = getattr(error, "errno", None) or 0
        print(json.dumps({"error": os.strerror(code) if code > 0 else "the name is not known"}), flush=True)
        return
    print(json.dumps({"port": listener.getsockname()[1]}), flush=True)
    with suppress(AttributeError):
        os.nice(_NICENESS)

    import uvicorn

    from rto.web.access import ConsoleAccess
    from rto.web.api import Site, build_api

    access = ConsoleAccess(settings["token"], settings["host"], settings["names"])
    site = Site(Path(settings["journal"]), access, settings["replay"])
    config = uvicorn.Config(
        build_api(site),
        log_level="error",
        lifespan="off",
        ws="none",
        proxy_headers=False,
        server_header=False,
        timeout_graceful_shutdown=_SECONDS_TO_FINISH,
    )
    server = uvicorn.Server(config)

    def follow_the_parent() -> None:
        try:
            for line in sys.stdin:
                site.replay = json.loads(line)
        finally:
            server.should_exit = True

    threading.Thread(target=follow_the_parent, daemon=True).start()
    try:
        server.run([listener])
    finally:
        os._exit(0)  # a request may still be waiting for a service that has gone
