// More actions for Push: five to eight labels (RFC 8663).

#define PUSH_FOUR                 \
    PUSH(added.label1, label1, 0) \
    PUSH(added.label2, label2, 0) \
    PUSH(added.label3, label3, 0) \
    PUSH(added.label4, label4, 0)

#define FOUR_LABELS label_t label1, label_t label2, label_t label3, label_t label4

@id(56)
action push5(FOUR_LABELS, label_t label5) {
    PUSH_FOUR
    PUSH_LAST(added.label5, label5)
}

@id(57)
action push6(FOUR_LABELS, label_t label5, label_t label6) {
    PUSH_FOUR
    PUSH(added.label5, label5, 0)
    PUSH_LAST(added.label6, label6)
}

@id(58)
action push7(FOUR_LABELS, label_t label5, label_t label6, label_t label7) {
    PUSH_FOUR
    PUSH(added.label5, label5, 0)
    PUSH(added.label6, label6, 0)
    PUSH_LAST(added.label7, label7)
}

@id(59)
action push8(FOUR_LABELS, label_t label5, label_t label6, label_t label7, label_t label8) {
    PUSH_FOUR
    PUSH(added.label5, label5, 0)
    PUSH(added.label6, label6, 0)
    PUSH(added.label7, label7, 0)
    PUSH_LAST(added.label8, label8)
}
