"""What a worker makes of each frame. It does no I/O, but for the questions that it asks."""

import logging
import secrets
import traceback
from collections import Counter
from dataclasses import replace

from p4mpls.p4runtime.codes import SECURED, Origin, Reason
from p4mpls.p4runtime.packet_io import PacketOut, Punt
from p4mpls.packet import fragments, frames, packets
from p4mpls.protocols.esp.esp import AutomaticKey
from p4mpls.protocols.keyring import Way
from p4mpls.protocols.secured_ends import SecuredEnds, Tunnels
from p4mpls.slowpath import checksums
from p4mpls.slowpath.budget import Budget
from p4mpls.slowpath.fragmenter import Fragmenter
from p4mpls.slowpath.jobs import Job, Work
from p4mpls.slowpath.punt import Drop, Effects
from p4mpls.slowpath.reassembly import Assembler
from p4mpls.worker.borrowing import Ask, BorrowedFacts, BorrowedKeyring
from p4mpls.worker.messages import Briefing, EndState, Hangup, Report, Request

# So many punts a second of each kind are passed on to the controller, as its meters would allow.
PASSING_RATES = {Reason.FRAGMENTATION: 400, Reason.REASSEMBLY: 1000}
MOST_JOBS = 8192

_ETHERNET, _TAG = 14, 4


class _ForController(Exception):
    """Only the controller can serve this punt."""


class Services:
    """Turns the frames that come from a service port into those that go back.

    The methods `configure`, `forget`, `accept`, `reset` and `seal` are the controller's orders.
    """

    def __init__(self, briefing: Briefing, ask: Ask) -> None:
        self._headers, self._punt_bytes = briefing.headers, briefing.headers.punt_bytes
        self.drops: Counter[str] = Counter()
        self._facts, self._keyring = BorrowedFacts(ask), BorrowedKeyring(briefing.folder, ask)
        self._fragmenter = Fragmenter(self._facts, secrets.randbits(32))
        self._secured = SecuredEnds(self._keyring.protect, self._fragmenter, True)
        self._assembler = Assembler(self.drops)
        # By all that comes before a frame's IP header: its work, and what precedes each result.
        self._jobs: dict[bytes, tuple[Work, int, bytes]] = {}
        self._passing = {reason: Budget(rate) for reason, rate in PASSING_RATES.items()}
        self._report, self._busy, self._has_failed = Report(), set[str](), False
        self._states: dict[str, EndState] = {}
        self._sealed: list[PacketOut] = []

    def configure(self, tunnels: Tunnels) -> None:
        self._secured.configure(tunnels)
        self._jobs.clear()
        self._states, self._busy = {}, set(tunnels)

    def forget(self, questions: list[Request]) -> None:
        for question in questions:
            self._facts.known.pop(question, None)
        self._jobs.clear()

    def accept(self, way: Way, key: AutomaticKey, now: float) -> None:
        if direction := self._keyring.directions.get(way):
            direction.install(key, now)

    def reset(self, way: Way) -> None:
        if direction := self._keyring.directions.get(way):
            direction.reset()

    def seal(self, tunnel: int, packet: bytes, now: float) -> None:
        try:
            self._sealed += self._secured.seal(tunnel, packet, now)
        except Drop as drop:
            self.drops[drop.reason] += 1

    def serve(self, arrivals: list[bytes], now: float) -> list[bytes]:
        made: list[bytes] = []
        known, add, start = self._jobs.get, made.append, self._punt_bytes + _ETHERNET
        for data in arrivals:
            try:
                job = known(data[:start]) or known(data[: start + _TAG])
                if job is None and (job := known(data[: start + 2 * _TAG])) is None:
                    made += self._serve_anew(data, now)
                    continue
                work, at, before = job
                for packet in work(data[at:], now):
                    add(before + packet)
            except Drop as drop:
                self.drops[drop.reason] += 1
            except _ForController:
                self._pass_on(self._headers.read(data), now)
            except Hangup:
                raise
            except Exception as error:  # A fault of the worker's own must not let a packet stop it.
                self._note_fault(error)
        self._report.received += len(arrivals)
        return made + self._follow()

    def next_timer(self) -> float | None:
        dues = self._secured.next_timer(), self._assembler.next_timer()
        if self._sealed:
            return 0
        return min((due for due in dues if due is not None), default=None)

    def tick(self, now: float) -> list[bytes]:
        self._assembler.tick(now)
        self._secured.run_timers(now)
        return self._follow()

    def report(self) -> Report:
        report, self._report = self._report, Report()
        report.held, report.drops = self._assembler.held, self.drops.copy()
        self.drops.clear()
        for name in self._busy:
            end = self._secured.protections[name]
            if (state := EndState(end.lacks, end.trouble, end.facts())) != self._states.get(name):
                report.ends[name] = self._states[name] = state
        self._busy.clear()
        return report

    def _follow(self) -> list[bytes]:
        effects, self._sealed = Effects(self._sealed), []
        self._busy.update(self._secured.follow(effects))
        self._report.news += effects.news
        return list(map(self._headers.write, effects.packets))

    def _serve_anew(self, data: bytes, now: float) -> list[bytes]:
        punt, write = self._headers.read(data), self._headers.write
        if punt.reason == Reason.FRAGMENTATION:
            arrival = frames.read_frame(punt.frame, bool(punt.tunnel_in), punt.opaque)
            if not isinstance(cure := self._fragmenter.fragment(punt, arrival), list):
                raise _ForController
            return list(map(write, cure))
        job, size = self._job(punt), frames.plain_link_bytes(punt.frame)
        if punt.reason == Reason.REASSEMBLY and (punt.tunnel_in or size is None):
            # A later fragment of UDP has no port, so the pipeline leaves on what it came in.
            packet = frames.read_frame(punt.frame, bool(punt.tunnel_in), punt.opaque).datagram
            if packet is None:
                raise _ForController
            bare = frames.with_payload(punt.frame, packet.data, packets.ethertype_for(packet.data))
            punt = replace(punt, frame=bare)
        elif size is not None:
            if len(self._jobs) >= MOST_JOBS:
                self._jobs.clear()
            at, before = self._punt_bytes + size, write(job.way) + punt.frame[:size]
            self._jobs[data[:at]] = job.work, at, before
        return list(map(write, job.serve(punt, now)))

    def _job(self, punt: Punt) -> Job:
        match punt.reason:
            case Reason.MAKE_CHECKSUM:
                return checksums.make_job(punt, self._facts)
            case Reason.VERIFY_CHECKSUM:
                return checksums.verify_job(punt)
            case Reason.OUTER_FRAGMENTATION:
                return self._fragmenter.outer_job(punt)
            case Reason.REASSEMBLY:
                return self._reassembly_job(punt)
            case reason if reason in SECURED:
                return self._secured.job(punt)
        raise Drop(Reason.MALFORMED)

    def _reassembly_job(self, punt: Punt) -> Job:
        """The worker takes tunnels' fragments. Those for the switch itself are the controller's."""
        vrf, reassembles, put = punt.vrf, self._facts.reassembles, self._assembler.put
        if punt.origin == Origin.OWN:
            raise Drop(Reason.MARTIAN_ADDRESS)

        def work(data: bytes, now: float) -> list[bytes]:
            if (found := fragments.read_fragment(data)) is None:
                raise _ForController
            addresses, piece = found
            if not reassembles(vrf, addresses, piece.protocol, now):
                raise _ForController
            return [whole] if (whole := put((vrf, addresses), piece, now)) else []

        return Job(work, PacketOut(b"", Origin.UNWRAPPED, punt.port, vrf))

    def _pass_on(self, punt: Punt, now: float) -> None:
        waiting, rate = self._report.punts, PASSING_RATES[punt.reason]
        if len(waiting) < rate and self._passing[punt.reason].take(None, now):
            waiting.append(punt)
        else:
            self.drops[punt.reason.text] += 1

    def _note_fault(self, error: Exception) -> None:
        """The log gets the place and not the message, which could quote clear text."""
        self.drops["worker_fault"] += 1
        if not self._has_failed:
            self._has_failed, where = True, "".join(traceback.format_tb(error.__traceback__))
            text = f"the worker could not handle a packet: {type(error).__name__}\n{where}"
            self._report.news.append((logging.ERROR, text))
