"""One gobgpd as a child process, and calls to its API."""

import asyncio
import json
import shutil
import subprocess
import tempfile
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any

import grpc

from p4mpls.errors import P4mplsError
from p4mpls.protocols.bgp.api import CLASSES
from p4mpls.system.processes import die_with_parent, without_secrets

GOBGPD = "gobgpd"
CALL_SECONDS = 120
_SERVICE = "/apipb.GobgpApi/"
# An update of 4,096 bytes may take 10 MB, since GoBGP repeats all its routes beside each.
_OPTIONS = [("grpc.max_receive_message_length", -1), ("grpc.enable_http_proxy", 0)]
_LONGEST_SOCKET_FOLDER = 70
_LONGEST_LINE = 1 << 24

# One line of gobgpd's log, with its fields.
Note = dict[str, Any]


def require_gobgpd() -> str:
    if found := shutil.which(GOBGPD):
        return found
    raise P4mplsError(
        f"BGP needs GoBGP 3's {GOBGPD} on PATH. Run `make setup`, or `apt-get install {GOBGPD}`"
    )


class Gobgp:
    """The API of a gobgpd that runs. A call raises grpc.RpcError if it fails."""

    def __init__(self, channel: grpc.aio.Channel) -> None:
        self._channel = channel

    async def call(self, method: str, request: Any) -> None:
        made: Any = self._channel.unary_unary(_SERVICE + method)
        await made(request.SerializeToString(), timeout=CALL_SECONDS)

    async def send(self, method: str, requests: Iterable[Any]) -> None:
        made: Any = self._channel.stream_unary(_SERVICE + method)
        await made(iter([each.SerializeToString() for each in requests]), timeout=CALL_SECONDS)

    def stream(
        self, method: str, request: Any, reply: str | None, seconds: float | None = None
    ) -> Any:
        """The replies, for `async for`. With no kind of `reply`, they are bytes."""
        read = CLASSES[reply].FromString if reply else None
        made: Any = self._channel.unary_stream(_SERVICE + method, None, read)
        return made(request.SerializeToString(), timeout=seconds)


@asynccontextmanager
async def running_gobgpd(
    enter: Callable[[], None], on_note: Callable[[Note], None]
) -> AsyncIterator[Gobgp]:
    """The child calls `enter` first, which may take it into a namespace.

    It is killed at the end, so that it sends no NOTIFICATION, and its peers keep its routes.
    """

    def prepare() -> None:
        enter()
        die_with_parent()

    # Only this user can enter the folder. A socket's name must be short.
    is_short = len(tempfile.gettempdir().encode()) <= _LONGEST_SOCKET_FOLDER
    with tempfile.TemporaryDirectory(
        prefix="p4mpls-bgp-", dir=None if is_short else "/tmp"
    ) as name:
        socket = Path(name, "api")
        command = [require_gobgpd(), "--api-hosts", f"unix://{socket}", "--pprof-disable"]
        try:
            process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                env=without_secrets(),
                start_new_session=True,  # Ctrl-C at a prompt is not meant for it.
                preexec_fn=prepare,
            )
        except (OSError, subprocess.SubprocessError) as error:
            raise P4mplsError(f"cannot start {GOBGPD}: {error}") from None
        said: list[str] = []
        reading = asyncio.create_task(_read_log(process, on_note, said))
        try:
            while not socket.exists() and not reading.done():
                await asyncio.sleep(0.01)
            async with grpc.aio.insecure_channel(f"unix:{socket}", _OPTIONS) as channel:
                ready = asyncio.ensure_future(channel.channel_ready())
                try:
                    await asyncio.wait([ready, reading], return_when=asyncio.FIRST_COMPLETED)
                finally:
                    ready.cancel()
                yield Gobgp(channel)
        except grpc.RpcError as error:
            cause = error.details()
            if error.code() == grpc.StatusCode.UNAVAILABLE:
                await asyncio.wait([reading], timeout=1)
                if reading.done():
                    cause = f"it ended with status {process.wait()}{''.join(said)}"
            raise P4mplsError(f"{GOBGPD}: {cause}") from None
        finally:
            process.kill()
            process.wait()
            reading.cancel()


async def _read_log(
    process: subprocess.Popen[bytes], on_note: Callable[[Note], None], said: list[str]
) -> None:
    """`said` gets the first line that is no note, or that is fatal."""
    reader = asyncio.StreamReader(_LONGEST_LINE)
    pipe, _ = await asyncio.get_running_loop().connect_read_pipe(
        lambda: asyncio.StreamReaderProtocol(reader), process.stdout
    )
    try:
        async for line in reader:
            note = None
            with suppress(ValueError):
                note = json.loads(line)
            if isinstance(note, dict) and note.get("level") not in ("fatal", "panic"):
                on_note(note)
            elif not said and line.strip():
                said.append(": " + ascii(line.strip()[:300].decode(errors="replace")))
    finally:
        pipe.close()
