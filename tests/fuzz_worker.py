"""The worker's part of `make fuzz`: real punts, put on the cable with their bytes changed."""

from pathlib import Path

from generated import good_frames, network
from in_process import in_process
from p4mpls.p4runtime.codec import codec_for
from p4mpls.p4runtime.codes import SERVICES
from p4mpls.protocols.keyring import Keyring
from p4mpls.worker.cable import MARK
from p4mpls.worker.card import headers_of
from p4mpls.worker.lending import Lender
from p4mpls.worker.messages import Briefing
from p4mpls.worker.services import Services
from support import planned


def _on_the_cable(headers, punt):
    values = (int(getattr(punt, name, 0)).to_bytes(size) for name, size in headers.packet_in)
    return b"".join((MARK, *values, punt.frame))


def _worker_for(slow_path, headers):
    def order(name, *arguments):
        getattr(worker, name)(*arguments, *[0.0] * (name == "accept"))

    def ask(*question):
        if isinstance(answer := lender.answer(question), Exception):
            raise answer
        return answer

    lender = Lender(slow_path.oversize.facts, Keyring(), order, lambda: 0.0)
    worker = Services(Briefing(headers, Path()), ask)
    lender.begin(slow_path.secured.tunnels)
    return worker


def worker_inputs(dice, count, change):
    """`change` picks a frame from a list and mutates it. No input may meet a fault."""
    running, punts = in_process(config := network(seed := dice.randrange(1000))), []
    counting, running.on_punt = running.on_punt, lambda punt, _: punts.append(punt)
    try:
        for port, frame in good_frames(seed):
            running.receive(port, frame)
    finally:
        running.on_punt = counting
    headers = headers_of(codec_for(planned(config)[1]))
    punts = [punt for punt in punts if punt.reason in SERVICES]
    heads = [_on_the_cable(headers, punt)[: headers.punt_bytes] for punt in punts]
    corpus, worker, made = [p.frame for p in punts], _worker_for(running.slow_path, headers), 0
    for step in range(count):
        index, frame = change(corpus, dice)
        head = bytearray(heads[index] if dice.random() < 0.8 else dice.choice(heads))
        if dice.random() < 0.1:
            head[dice.randrange(len(MARK), len(head))] = dice.choice((0, 1, dice.randrange(256)))
        yield f"network {seed}: {(data := bytes(head) + frame).hex()}"
        made += len(worker.serve([data], step / 50) + worker.tick(step / 50))
        assert not worker.drops["worker_fault"], worker.report().news
    assert made > count / 50
