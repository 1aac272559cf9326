"""`p4mpls run`."""

import asyncio
import logging
from pathlib import Path

from p4mpls.check.load import NetworkFile
from p4mpls.rest import server
from p4mpls.rest.guard import is_loopback
from p4mpls.service.startup import running_service
from p4mpls.service.store import default_folder, open_store
from p4mpls.system import systemd, tuning

log = logging.getLogger(__name__)


async def run_service(
    file: NetworkFile,
    address: tuple[str, int] | None,
    state: Path | None,
    prefer: str | None,
    tls: server.Tls | None,
    keep_revisions: int | None = None,
) -> None:
    """The store and the listener are opened before the first switch is touched."""
    token = server.token()
    with (
        open_store(state or default_folder(file.path)) as store,
        server.listen(address) as listener,
    ):
        async with (
            running_service(file, store, prefer) as service,
            server.serving(service, [listener], tls),
        ):
            tuning.after_loading()
            await service.limit_revisions(keep_revisions)
            log.info("REST and the web page are at %s", server.url_of(listener, tls))
            if token and not tls and not is_loopback(listener.getsockname()[0]):
                log.warning("the token crosses the network in clear; see --tls-cert")
            with systemd.notifying():
                await asyncio.Event().wait()
