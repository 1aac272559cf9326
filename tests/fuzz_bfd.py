"""BFD's part of `make fuzz`: a peer's packets with their bytes changed, in every state."""

from bfd_rig import FAST, UP, Running, by_tunnel, control, far_end, neighbor
from p4mpls.packet import packets


def _with_payload(frame, payload):
    """The frame of a neighbour over IPv4, with sums and lengths to suit the payload."""
    packet = packets.read_ip(frame[14:])
    return frame[:14] + packets.with_udp(packet, (50000, 3784), payload, True)


def bfd_inputs(dice, count, havoc):
    """No input may meet a fault, and the paths must always agree with the sessions."""
    config = by_tunnel()
    config["routes"][2]["bfd"] = FAST
    running = Running(config)
    near, far = neighbor(running).come_up(), far_end(running).come_up()
    frames = [peer.frame(control(UP, peer.ours)) for peer in (near, far)]
    states = [(state, yours) for state in range(4) for yours in (0, near.ours, near.ours)]
    payloads = [bytes(control(*each, diag=1, flags=f)) for each in states for f in (0, "P", "F")]
    for _ in range(count):
        if dice.random() < 0.3:
            frame = havoc(dice.choice(frames), frames, dice) or b"\0"
        else:
            payload = dice.choice(payloads)
            payload = havoc(payload, payloads, dice)[:1400] if dice.random() < 0.7 else payload
            frame = _with_payload(frames[0], payload)
        yield frame.hex()
        running.receive(frame)
        running.wait(dice.choice((0, 0, 0.001, 0.04)))
        running.sent.clear()
        up = {peer for peer, each in running.bfd.peerings.items() if each.session.state == UP}
        assert not up & running.slow_path.paths.failed
    assert {"bfd_malformed", "bfd_wrong_discriminator"} <= running.slow_path.drops.keys()
    assert any(each.flaps > 5 for each in running.bfd.peerings.values())
