"""Starts or joins a Ray cluster, with no call to a host that the user did not name."""

import logging
import os
import signal
import site
import socket
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any
from unittest import mock

from fedsim import _NO_CALLS_HOME
from fedsim.errors import FedsimError, InputError, require_extra
from fedsim.kernels import threads

_LOOPBACK = ("127.", "localhost", "[::1]")
_NETWORKED = "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"  # at 0, Ray binds to loopback on every system


def cluster_address(stated: str | None) -> str | None:
    """The address of the cluster to join, or None to start one. Does no heavy work."""
    address = stated or os.environ.get("RAY_ADDRESS") or None
    if address and "://" in address:
        raise InputError(
            f"{'engine.address' if stated else 'RAY_ADDRESS'}={address} goes through Ray Client or "
            "the dashboard, and fedsim must be a driver of the cluster. Run it on one of the "
            "cluster's hosts, with engine.address=HEAD:6379, the head's own address and port."
        )
    return address


@contextmanager
def ray_session(address: str | None, **head: Any) -> Iterator[str]:
    """Join the cluster at `address`, or start one on loopback with `head`'s options.

    Yields the cluster's address.
    """
    address = None if address == "local" else address  # Ray's word for "start one"
    require_extra("engine=ray", "ray", extra="ray")
    with _process_as_it_was(), _on_loopback(address):
        yield from _session(address, head)


def _on_loopback(address: str | None) -> AbstractContextManager[Any]:
    """Ray reads its variable once, on import, which may have been the caller's or be for later."""
    import ray

    if address and (not address.startswith(_LOOPBACK) or os.environ.get(_NETWORKED, "0") != "0"):
        return nullcontext()
    os.environ[_NETWORKED] = "0"  # for the processes that Ray starts
    return mock.patch.object(ray._private.ray_constants, "ENABLE_RAY_CLUSTER", False)


@contextmanager
def _process_as_it_was() -> Iterator[None]:
    """Ray sets variables, an exception hook and a signal handler, and takes none of them back."""
    handler = signal.getsignal(signal.SIGTERM)
    try:
        with mock.patch.dict(os.environ), mock.patch.object(sys, "excepthook", sys.excepthook):
            yield
    finally:
        if threading.current_thread() is threading.main_thread() and handler is not None:
            signal.signal(signal.SIGTERM, handler)


def _session(address: str | None, head: dict[str, Any]) -> Iterator[str]:
    import ray

    if address is None and ray.is_initialized():  # the caller's own, which is not ours to end
        yield ray.get_runtime_context().gcs_address
        return

    workers = {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    workers |= {name: os.environ[name] for name in _NO_CALLS_HOME}
    if address is None:
        workers["HOME"] = str(Path.home())
        head = {"num_cpus": threads.count(), "include_dashboard": False, **head}
    else:
        _require_listener(address)
    with tempfile.TemporaryDirectory(prefix="fedsim-ray-") as home:
        # Without this file in its home, a Ray head asks the cloud providers' metadata addresses.
        (Path(home) / "ray_bootstrap_config.yaml").write_text("{}\n")
        moved = {} if address else {"HOME": home, "PYTHONUSERBASE": site.getuserbase()}
        try:
            with mock.patch.dict(os.environ, moved), warnings.catch_warnings(action="ignore"):
                context = ray.init(
                    address or "local",
                    runtime_env={"env_vars": workers},
                    logging_level=logging.ERROR,
                    log_to_driver=False,
                    **head,
                )
        except Exception as error:
            raise FedsimError(f"Ray did not start: {error} Check engine.address.") from error
        try:
            yield context.address_info["gcs_address"]
        finally:
            ray.shutdown()


def _require_listener(address: str) -> None:
    """Ray itself would retry a dead address for many minutes."""
    host, _, port = address.rpartition("://")[2].rpartition(":")
    if not port.isdecimal():
        return
    try:
        socket.create_connection((host.strip("[]"), int(port)), timeout=10).close()
    except OSError as error:
        raise InputError(
            f"No Ray cluster answers at {address} ({error}). Start it, or leave out "
            "engine.address and RAY_ADDRESS to run on this machine."
        ) from error
