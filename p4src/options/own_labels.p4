// Pushes the labels of a recursive next hop. options/recursion.p4 explains those.
//
// Push fills the label headers from the first on. This fills them from the last back, so neither
// needs to know how many the other takes.
control PushOwnLabels(inout added_t added, inout egress_t meta, in options_t option,
                      in decision_t to) {
#define OWN1(a) PUSH_LAST(added.label8, a)
#define OWN2(a, b) PUSH(added.label7, a, 0) OWN1(b)
#define OWN3(a, b, c) PUSH(added.label6, a, 0) OWN2(b, c)
#define OWN4(a, b, c, d) PUSH(added.label5, a, 0) OWN3(b, c, d)
#define OWN5(a, b, c, d, e) PUSH(added.label4, a, 0) OWN4(b, c, d, e)
#define OWN6(a, b, c, d, e, f) PUSH(added.label3, a, 0) OWN5(b, c, d, e, f)
#define OWN7(a, b, c, d, e, f, g) PUSH(added.label2, a, 0) OWN6(b, c, d, e, f, g)

    @id(67)
    action push_under1(label_t label1) {
        OWN1(label1)
    }

    @id(68)
    action push_under2(label_t label1, label_t label2) {
        OWN2(label1, label2)
    }

    @id(69)
    action push_under3(label_t label1, label_t label2, label_t label3) {
        OWN3(label1, label2, label3)
    }

    @id(70)
    action push_under4(FOUR_LABELS) {
        OWN4(label1, label2, label3, label4)
    }

    @id(71)
    action push_under5(FOUR_LABELS, label_t label5) {
        OWN5(label1, label2, label3, label4, label5)
    }

    @id(72)
    action push_under6(FOUR_LABELS, label_t label5, label_t label6) {
        OWN6(label1, label2, label3, label4, label5, label6)
    }

    @id(73)
    action push_under7(FOUR_LABELS, label_t label5, label_t label6, label_t label7) {
        OWN7(label1, label2, label3, label4, label5, label6, label7)
    }

    @id(74)
    action push_under8(FOUR_LABELS, label_t label5, label_t label6, label_t label7,
                       label_t label8) {
        PUSH(added.label1, label1, 0)
        OWN7(label2, label3, label4, label5, label6, label7, label8)
    }

    @id(75)
    action own_labels_missing() {
        meta.no_labels = true;
    }

    @id(46)
    table recursive_labels {
        key = { option.recursive: exact @name("next_hop"); }
        actions = {
            push_under1; push_under2; push_under3; push_under4;
            push_under5; push_under6; push_under7; push_under8;
            @defaultonly own_labels_missing;
        }
        const default_action = own_labels_missing;
        size = NEXT_HOPS;
    }

    apply {
        recursive_labels.apply();
    }
}
