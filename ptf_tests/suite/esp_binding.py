"""A secured label that only some of the secured tunnels may bring."""

from base import SwitchTest, rows
from esp import EspTest
from esp_rig import IN, association, key_file, sealed, with_esp
from rig import CORE, EAST, LOCAL, NOWHERE, OURS, REMOTE, TRANSIT, inbound, labelled, tunnel

OTHER = 0x3003
OPEN, CONTEXT = 777, 778


@rows("G5")
class G5BoundLabels(EspTest, SwitchTest):
    def runTest(self):
        folder = self.folder()
        config = with_esp(folder, "mpls-ip", 4)
        keys = {"send": OTHER + 1, "receive": OTHER}
        keys = {way: key_file(folder, "aes-gcm", spi) for way, spi in keys.items()}
        ends = {"type": "mpls-ip", "local": LOCAL[4], "remote": NOWHERE[4]}
        config["tunnels"]["other"] = ends | {"esp": keys}
        labels = config["labels"]
        labels[OPEN], labels[CONTEXT] = dict(labels[OURS]), {"pop": True, "space": "theirs"}
        config["label_spaces"] = {"theirs": {OURS: dict(labels[OURS])}}
        labels[OURS]["from"] = "t"
        labels[TRANSIT] |= {"secured": True, "from": ["t"]}
        self.configure(config)

        def by(source, spi, stack):
            packet = tunnel("mpls-ip", source[4], LOCAL[4], labelled(stack, 64, inbound()))
            return sealed(association("aes-gcm", spi), packet)

        # The label is looked up first, second and last, and over an explicit null.
        for stack in ([OURS], [OURS, OPEN], [OPEN, OURS, OPEN], [OPEN, OPEN, OURS], [OURS, 0]):
            self.expect_opened(by(REMOTE, IN, stack))
            self.expect_drop(CORE, by(NOWHERE, OTHER, stack), "wrong_tunnel")
        self.forwarded(CORE, by(REMOTE, IN, [TRANSIT]), EAST)
        self.expect_drop(CORE, by(NOWHERE, OTHER, [TRANSIT]), "wrong_tunnel")
        # These have no `from`, though one has the same value in another space.
        for stack in ([OPEN], [CONTEXT, OURS], [CONTEXT, OURS, OPEN]):
            self.expect_opened(by(NOWHERE, OTHER, stack))

        labels[OURS]["from"] = []
        self.configure(config)
        self.expect_drop(CORE, by(REMOTE, IN, [OURS]), "wrong_tunnel")
