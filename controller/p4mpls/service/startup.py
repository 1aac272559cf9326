"""Decides between the network file and the store when the controller starts."""

import logging
from collections.abc import AsyncIterator, Iterable, Iterator, Mapping
from contextlib import asynccontextmanager, contextmanager

from p4mpls.check.load import NetworkFile
from p4mpls.errors import P4mplsError
from p4mpls.model.network import P4Runtime
from p4mpls.service.core import Service
from p4mpls.service.draft import Draft
from p4mpls.service.failures import Failure, Invalid
from p4mpls.service.fleet import Fleet
from p4mpls.service.objects import NETWORK, Item, Objects, Ref, digest, split_network
from p4mpls.service.paths import restore
from p4mpls.service.store import Store

log = logging.getLogger(__name__)

# The digest of the file as it was when the two were last brought together.
LAST_FILE = "file"
_MOST_SHOWN = 40


@asynccontextmanager
async def running_service(
    file: NetworkFile,
    store: Store,
    prefer: str | None = None,
    given: Mapping[str, P4Runtime] | None = None,
) -> AsyncIterator[Service]:
    """`prefer` is `file` or `store`, for when both have changed."""
    service = Service(store, Fleet(store, file.path, given or {}))
    try:
        await _begin(service, file, prefer)
        yield service
    finally:
        await service.close()


async def _begin(service: Service, file: NetworkFile, prefer: str | None) -> None:
    store, note = service.store, f"from {file.path.name!a}"
    if stored := dict(store.objects()):
        file.take_ribs()  # They are made again, with the labels that VPNs have in the store.
        await _resume(service, file, stored, prefer, note)
    else:
        with blaming(str(file.path)):
            await service.seed(file.network, note, LAST_FILE, file.take_ribs())
    log.info("revision %d, kept in %s", store.revision, store.name)


async def _resume(
    service: Service, file: NetworkFile, stored: dict[str, str], prefer: str | None, note: str
) -> None:
    store = service.store
    parts = {ref.path: (ref, item) for ref, item in split_network(file.network)}
    written = {path: item.text for path, (_, item) in parts.items()}
    of_file = digest(written.items())
    prefer = choose(file, store, stored, written, of_file, prefer)

    def restored() -> Iterable[tuple[Ref, Item]]:
        for path, text in stored.items():
            ref, item = parts[path] if written.get(path) == text else restore(path, text)
            assert item is not None
            yield ref, item

    with blaming(str(file.path) if prefer == "file" else f"the store {store.name}"):
        draft = Draft(objects := Objects(restored()))
        if prefer == "file":
            draft.replace(NETWORK, parts.values())
        await service.begin(objects, draft, note, {LAST_FILE: of_file}, prefer == "file")
    if prefer == "store":
        log.warning("the store differs from %s, and is used; `p4mpls diff` shows how", file.path)


def choose(
    file: NetworkFile,
    store: Store,
    stored: dict[str, str],
    written: dict[str, str],
    of_file: str,
    prefer: str | None,
) -> str:
    """Which of the two counts: `file` or `store`. Both are given as texts by path."""
    if digest(stored.items()) in (of_file, last := store.fact(LAST_FILE)):
        return "file"
    if of_file == last:
        return "store"
    if prefer is None:
        raise P4mplsError(_conflict(file, store, stored, written))
    return prefer


@contextmanager
def blaming(source: str) -> Iterator[None]:
    try:
        yield
    except Invalid as error:
        raise P4mplsError("\n".join(fault.describe(source) for fault in error.faults)) from None
    except Failure as error:
        raise P4mplsError(f"{source}: {error}") from None


def _conflict(
    file: NetworkFile, store: Store, stored: dict[str, str], written: dict[str, str]
) -> str:
    paths = sorted(p for p in stored.keys() | written.keys() if stored.get(p) != written.get(p))
    paths = [path for path in paths if not path.startswith("allocations/")]
    lines = [f"{file.path} and the store {store.name} have both changed, and differ:"]
    for path in paths[:_MOST_SHOWN]:
        lines += [
            path,
            f"  file:  {written.get(path, 'absent')}",
            f"  store: {stored.get(path, 'absent')}",
        ]
    if len(paths) > _MOST_SHOWN:
        lines.append(f"and {len(paths) - _MOST_SHOWN} more")
    return "\n".join([*lines, "Choose with --prefer file or --prefer store"])
