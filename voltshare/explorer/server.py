"""Serve the explorer's page on this machine's loopback address."""

import os
import socket
import warnings
import webbrowser
from importlib import import_module
from importlib.util import find_spec

from voltshare.errors import InputError
from voltshare.scenarios.scenario import Scenario

_HOST = "127.0.0.1"
_SOLARA_SETTINGS = {
    "SOLARA_APP": "voltshare.explorer.page",
    "SOLARA_MODE": "production",
    "SOLARA_TELEMETRY_MIXPANEL_ENABLE": "False",  # Solara would otherwise report each visit to its makers
    "SOLARA_ASSETS_PROXY": "True",  # serves the page's scripts from the installed assets
    "SOLARA_THEME_SHOW_BANNER": "False",
}


def serve(scenario: Scenario, port: int, opens_browser: bool) -> None:
    """Serve the page for a scenario until it is interrupted. Port 0 takes any free one."""
    if missing := next((name for name in ("solara", "uvicorn", "altair") if find_spec(name) is None), None):
        raise InputError(f"explore needs {missing}. In voltshare's folder, run: pip install '.[explore]'")
    try:
        listener = socket.create_server((_HOST, port))
    except (OSError, OverflowError) as error:
        raise InputError(f"--port {port} cannot be used: {error}. Choose another, or 0 for any free one.") from None
    os.environ.update(_SOLARA_SETTINGS)  # Solara reads its settings when it is imported
    warnings.filterwarnings("ignore", module="solara.validate_hooks")  # Solara's remarks on Mesa 3.3's own code
    import_module("voltshare.explorer.page").ExploredModel.base_scenario = scenario
    uvicorn = import_module("uvicorn")
    server = uvicorn.Server(uvicorn.Config(import_module("solara.server.starlette").app, log_level="warning"))
    address = f"http://{_HOST}:{listener.getsockname()[1]}"
    print(f"The page is at {address}. Press Ctrl-C to stop.", flush=True)
    if opens_browser:
        webbrowser.open(address)
    with listener:
        server.run([listener])
