// One more action for Routes. A table is applied once in a pass, so the packet goes round again,
// unchanged, to be routed in the other VRF. Its own VRF stays, since errors go back by that one.

@id(78)
action look_in(vrf_t vrf) {
    meta.lookup_vrf = vrf;
    meta.looks_again = true;
}
