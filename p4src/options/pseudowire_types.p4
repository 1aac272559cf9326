// What the controls of pseudowires.p4 tell each other, and the target.

struct pseudowire_t {
    bool   head;          // The frame came by an attachment circuit.
    bool   tail;          // It is to leave by one.
    bit<1> control_word;
    bit<1> flow_label;
    bit<2> own_tags;      // At the head: how many of its tags are the circuit's, and come off.
}

// Where there are bytes enough for an Ethernet header: right under the labels, or 4 bytes on.
const bit<2> AT_ONCE      = 1;
const bit<2> AFTER_A_WORD = 2;

// What lies beneath a pseudowire's label.
struct beneath_t {
    bool   is_flow_label;  // Just one more label, which is not a reserved one.
    bit<4> nibble;         // The first, under all the labels.
    bit<2> frames;
}
