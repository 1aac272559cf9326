// Everyday P4 that our own pipeline does not use. A frame's first byte picks a topic, and the frame
// goes back to the controller, with the results in it. test_everyday_p4.py compiles this.
#include <core.p4>
#include <v1model.p4>

error { Odd, Large }

const bit<8> EXIT = 1;
const bit<8> VERIFY = 2;
const bit<8> STACK = 3;
const bit<8> OPTIONS = 4;
const bit<8> SIGNED = 5;
const bit<8> SHIFTS = 6;
const bit<8> MATCH = 7;
const bit<8> HASH = 8;
const bit<8> RANDOM = 9;
const bit<8> SPIN = 10;
const bit<8> EMPTY = 11;
const bit<8> CLONE = 12;
const bit<8> RESUBMIT = 13;
const bit<8> TRUNCATE = 14;
const bit<8> TIME = 15;
const bit<8> LOG = 16;
const bit<8> EQUAL = 17;

const bit<9> CPU_PORT = 255;

header topic_h { bit<8> topic; bit<8> n; bit<8> result; bit<8> fault; }
header tag_h { bit<7> value; bit<1> last; }
header option_h { bit<8> length; varbit<32> data; }
header signed_h {
    int<8> a; int<12> b; int<4> c;
    int<8> sum; int<8> capped; int<8> shifted; int<8> less; int<32> product; int<128> wide;
}
header shifts_h {
    bit<32> a; bit<128> b;
    bit<32> left; bit<32> right; bit<128> wide_left; bit<128> wide_right; bit<128> wide_sum;
}
header match_h { bit<12> a; bit<4> b; bit<72> c; bit<8> d; bit<8> fixed; bit<8> written; }
header hash_h { bit<4> a; bit<4> b; bit<80> c; bit<16> crc16; bit<16> xor16; bit<32> identity; }
header times_h { bit<48> at_ingress; bit<48> at_egress; }

struct headers_t {
    topic_h topic;
    tag_h[4] tags;
    tag_h[4] copies;
    option_h[2] options;
    signed_h signed;
    shifts_h shifts;
    match_h match;
    hash_h hash;
    times_h times;
}
struct metadata_t {
    @field_list(1) bit<8> kept;
    bit<8> lost;
}

parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta,
             inout standard_metadata_t standard) {
    state start {
        packet.extract(hdr.topic);
        transition select(hdr.topic.topic) {
            VERIFY: verified;
            STACK: tag;
            OPTIONS: option;
            EQUAL: option;
            SIGNED: signed;
            SHIFTS: shifts;
            MATCH: match;
            HASH: hashed;
            SPIN: spin;
            EMPTY: after_tags;
            default: accept;
        }
    }
    state verified {
        verify(hdr.topic.n & 1 == 0, error.Odd);
        packet.extract(hdr.tags[0]);
        verify(hdr.tags[0].value < 64, error.Large);
        hdr.topic.result = 1;
        transition accept;
    }
    state tag {
        packet.extract(hdr.tags.next);
        transition select(hdr.tags.last.last) { 0: tag; 1: after_tags; }
    }
    state after_tags {
        hdr.topic.result = (bit<8>)hdr.tags.last.value + (bit<8>)hdr.tags.lastIndex;
        transition accept;
    }
    state option {
        bit<8> length = packet.lookahead<bit<8>>();
        packet.extract(hdr.options.next, (bit<32>)length * 8);
        hdr.topic.result = hdr.topic.result + 1;
        transition select(hdr.options.last.length) { 0: accept; default: option; }
    }
    state signed {
        packet.extract(hdr.signed);
        transition select(hdr.signed.c) { 3: three; default: accept; }
    }
    state three { hdr.topic.result = 3; transition accept; }
    state shifts { packet.extract(hdr.shifts); transition accept; }
    state match { packet.extract(hdr.match); transition accept; }
    state hashed { packet.extract(hdr.hash); transition accept; }
    // This loop reads nothing, and never ends if n is odd.
    state spin {
        hdr.topic.n = hdr.topic.n - 2;
        hdr.topic.result = hdr.topic.result + 1;
        transition select(hdr.topic.n) { 0: accept; default: spin; }
    }
}

control In(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t standard) {
    action leave() {
        hdr.topic.result = hdr.topic.result | 2;
        exit;
    }
    table leaving {
        key = { hdr.topic.n: exact; }
        actions = { leave; NoAction; }
        const entries = { 2: leave(); }
    }
    action fix(bit<8> value) { hdr.match.fixed = value; }
    table fixed {
        key = { hdr.match.a: range; hdr.match.b: optional; }
        actions = { fix; }
        const entries = { (100..200, 1): fix(1); (150..4095, _): fix(2); (_, 2): fix(3); }
        const default_action = fix(0);
    }
    action write(bit<8> value) { hdr.match.written = value; }
    table written {
        key = {
            hdr.match.a: range;
            hdr.match.b: optional;
            hdr.match.c: range;
            hdr.match.d & 0x3c: ternary @name("d");
        }
        actions = { write; }
        const default_action = write(0);
        size = 4096;
    }
    table by_sign {
        key = { hdr.signed.c: exact; }
        actions = { leave; NoAction; }
    }

    apply {
        standard.egress_spec = CPU_PORT;
        error e = standard.parser_error;
        if (e == error.PacketTooShort) hdr.topic.fault = 1;
        if (e == error.StackOutOfBounds) hdr.topic.fault = 2;
        if (e == error.HeaderTooShort) hdr.topic.fault = 3;
        if (e == error.ParserTimeout) hdr.topic.fault = 4;
        if (e == error.Odd) hdr.topic.fault = 5;
        if (e == error.Large) hdr.topic.fault = 6;
        bit<8> n = hdr.topic.n;
        if (hdr.topic.topic == EXIT) {
            hdr.topic.result = 1;
            if (n == 1) exit;
            leaving.apply();
            hdr.topic.result = hdr.topic.result | 4;
        } else if (hdr.topic.topic == STACK && e == error.NoError) {
            if (n == 1) {
                hdr.tags.push_front(2);
                hdr.tags[1] = { 99, 0 };
            } else if (n == 2) {
                hdr.tags.pop_front(1);
            } else if (n == 3) {
                hdr.copies = hdr.tags;
            } else if (n >= 4) {
                hdr.tags[n - 4].value = hdr.tags[n - 4].value + 1;
            }
        } else if (hdr.signed.isValid()) {
            hdr.signed.sum = hdr.signed.a + (int<8>)hdr.signed.c;
            hdr.signed.capped = hdr.signed.a |-| (int<8>)hdr.signed.b;
            hdr.signed.shifted = hdr.signed.a >> n;
            hdr.signed.less = (int<12>)hdr.signed.a < hdr.signed.b ? -8s1 : 8s1;
            hdr.signed.product = (int<32>)hdr.signed.a * (int<32>)hdr.signed.b;
            hdr.signed.wide = -(hdr.signed.wide >> n);
            by_sign.apply();
        } else if (hdr.shifts.isValid()) {
            hdr.shifts.left = hdr.shifts.a << n;
            hdr.shifts.right = hdr.shifts.a >> n;
            hdr.shifts.wide_left = hdr.shifts.b << n;
            hdr.shifts.wide_right = hdr.shifts.b >> n;
            hdr.shifts.wide_sum = hdr.shifts.b * 3 - (bit<128>)hdr.shifts.a;
        } else if (hdr.match.isValid()) {
            fixed.apply();
            written.apply();
        } else if (hdr.hash.isValid()) {
            hash(hdr.hash.crc16, HashAlgorithm.crc16, 1w0, { hdr.hash.c, hdr.hash.a }, 17w65536);
            hash(hdr.hash.xor16, HashAlgorithm.xor16, 1w0, { hdr.hash.c, hdr.hash.a }, 17w65536);
            hash(hdr.hash.identity, HashAlgorithm.identity, 1w0, { hdr.hash.c }, 32w1000003);
        } else if (hdr.topic.topic == RANDOM) {
            random(hdr.topic.result, n, n + 3);
        } else if (hdr.topic.topic == CLONE) {
            meta = { n, n };
            clone_preserving_field_list(CloneType.I2E, 1, 1);
            hdr.topic.n = 0;
            truncate(5);
        } else if (hdr.topic.topic == RESUBMIT) {
            hdr.topic.result = hdr.topic.result + (meta.kept + meta.lost) * 16
                + (bit<8>)standard.instance_type;
            if (meta.kept < n) {
                meta = { meta.kept + 1, 1 };
                resubmit_preserving_field_list(1);
            }
        } else if (hdr.topic.topic == TRUNCATE) {
            truncate((bit<32>)n);
            truncate(10);
        } else if (hdr.topic.topic == LOG) {
            log_msg("n is {}, 100% \"sure\"; {} and {}", { n, -(int<8>)n, (bit<128>)n << 120 });
        } else if (hdr.topic.topic == EQUAL) {
            hdr.topic.result = hdr.options[0].data == hdr.options[1].data ? 8w1 : 8w0;
        }
    }
}

control Out(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t standard) {
    apply {
        if (hdr.topic.topic == EXIT) {
            hdr.topic.result = hdr.topic.result | 8;
            if (hdr.topic.n == 3) exit;
            hdr.topic.result = hdr.topic.result | 16;
        } else if (hdr.topic.topic == CLONE) {
            hdr.topic.result = meta.kept + meta.lost;
            hdr.topic.fault = (bit<8>)standard.instance_type;
        } else if (hdr.topic.topic == TIME) {
            hdr.times = { standard.ingress_global_timestamp, standard.egress_global_timestamp };
        }
    }
}

control NoChecksums(inout headers_t hdr, inout metadata_t meta) { apply {} }
control Deparse(packet_out packet, in headers_t hdr) { apply { packet.emit(hdr); } }

V1Switch(Parse(), NoChecksums(), In(), Out(), NoChecksums(), Deparse()) main;
