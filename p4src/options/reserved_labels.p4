// Steps over the reserved labels that need no entry, wherever they lie, so that they use up none of
// the three lookups: explicit nulls (RFC 4182), entropy labels (RFC 6790 4.1), and a router alert
// that the controller has seen (RFC 3032 2.1).

const label_t LABEL_IPV4_NULL = 0;
const label_t LABEL_ALERT     = 1;
const label_t LABEL_IPV6_NULL = 2;
const label_t LABEL_ENTROPY   = 7;
const label_t FIRST_UNRESERVED = 16;

#define VIEW(value, index) \
    { value, hdr.mpls[index].tc, hdr.mpls[index].bottom, index + 1, hdr.mpls[index + 1].tc }

#define IS_RESERVED(index) (hdr.mpls[index].isValid() && hdr.mpls[index].label < FIRST_UNRESERVED)

// A place that stays empty reads as an explicit null with more beneath, which is too many pops.
control ChooseLabels(in headers_t hdr, inout ingress_t meta, inout options_t option) {
    bit<8> found = 0;
    bool entropy = false;  // The next label is one.
    bool keep;
    looked_up_t view;

    // An entropy label at the bottom does what an explicit null would.
#define CONSIDER(index)                                                              \
    if (hdr.mpls[index].isValid() && found < 3) {                                    \
        view = VIEW(hdr.mpls[index].label, index);                                   \
        keep = view.bottom == 1;                                                     \
        if (entropy) {                                                               \
            entropy = false;                                                         \
            view.label = meta.ipv4 ? LABEL_IPV4_NULL : LABEL_IPV6_NULL;              \
        } else if (view.label == LABEL_ENTROPY) {                                    \
            entropy = true;                                                          \
        } else if (view.label == LABEL_ALERT && option.alerted == 1) {               \
            if (option.alert_depth == 0) {                                           \
                option.alert_depth = view.depth;                                     \
                option.alert_tc = view.tc;                                           \
            }                                                                        \
        } else if (view.label != LABEL_IPV4_NULL && view.label != LABEL_IPV6_NULL) { \
            keep = true;                                                             \
        }                                                                            \
        if (keep) {                                                                  \
            if (found == 0) {                                                        \
                meta.looked_up0 = view;                                              \
            } else if (found == 1) {                                                 \
                meta.looked_up1 = view;                                              \
            } else {                                                                 \
                meta.looked_up2 = view;                                              \
            }                                                                        \
            found = found + 1;                                                       \
        }                                                                            \
    }

    apply {
        if (IS_RESERVED(0) || IS_RESERVED(1) || IS_RESERVED(2)) {
            CONSIDER(0) CONSIDER(1) CONSIDER(2) CONSIDER(3) CONSIDER(4) CONSIDER(5) CONSIDER(6)
        } else {
            meta.looked_up0 = VIEW(hdr.mpls[0].label, 0);
            if (hdr.mpls[1].isValid()) {
                meta.looked_up1 = VIEW(hdr.mpls[1].label, 1);
                meta.looked_up2 = VIEW(hdr.mpls[2].label, 2);
            }
        }
    }
}

// Strip takes off three labels at most.
control StripDeeper(inout headers_t hdr, in decision_t to) {
#define TAKE_OFF(index)                       \
    if (to.pops > index) {                    \
        hdr.mpls[index].setInvalid();         \
        if (to.label_bytes == 0) {            \
            hdr.mpls[index + 1].ttl = to.ttl; \
        }                                     \
    }

    apply {
        if (to.pops > 3) {
            TAKE_OFF(3) TAKE_OFF(4) TAKE_OFF(5) TAKE_OFF(6)
        }
    }
}

// A router alert that was among the labels taken off goes back on, if any label leaves.
#define KEEPS_ALERT(option, to)                               \
    (option.alert_depth != 0 && option.alert_depth < to.pops  \
     && (to.label_bytes != 0 || to.bottom == 0))

control PushAlert(inout added_t added, inout egress_t meta, in options_t option, in decision_t to) {
    apply {
        added.alert = { LABEL_ALERT, option.alert_tc, 0, to.ttl };
        meta.top_tc = option.alert_tc;
    }
}
