"""Look at a result on a map, and serve its catalog to QGIS and STAC Browser. It only reads."""

import argparse
import os
import sys
import threading
import webbrowser


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("out", metavar="OUT", help="the folder or bucket that a run wrote to")
    parser.add_argument(
        "--port", type=int, metavar="N", help="the port to listen on (default: the first free from 8765)"
    )
    parser.add_argument("--no-open", action="store_true", help="do not open a web browser")


def main(arguments: argparse.Namespace) -> None:
    from catalogs.viewer import serve

    def announce(address: str) -> None:
        print(f"  Map      {address}/\n  Catalog  {address}/catalog.json  (for QGIS and STAC Browser)")
        print("Press Ctrl+C to stop.")
        if not arguments.no_open and _has_desktop():
            threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()

    serve(arguments.out, arguments.port, on_ready=announce)


def _has_desktop() -> bool:
    """Without one, a text browser would take over the terminal."""
    has_screen = sys.platform in ("darwin", "win32") or os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    return bool(has_screen) and sys.stdout.isatty()
