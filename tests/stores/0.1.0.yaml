# Keys of every kind, as release 0.1.0 took them. Never edit it: 0.1.0.sql was made from it.
# What is marked "first" has the hash of something that tests/upgrades.py adds later.
version: 1
vpns:
  red: {type: mpls-udp, sites: [s, far]}
switches:
  s:
    p4runtime: {address: "unix:s.sock", target: builtin}
    loopbacks: [10.255.0.1, "2001:db8:ff::1"]
    interfaces:
      site: {port: 1, mac: "02:00:00:00:01:01", addresses: [10.1.0.254/24], vrf: red}
      core: {port: 2, mac: "02:00:00:00:02:01", addresses: [172.16.2.1/24]}
      west:
        port: 3
        addresses: [172.16.3.1/24, "2001:db8:c3::1/64"]
        mpls: true
        neighbors: {"2001:db8:c3::2": "02:00:00:00:03:02", 172.16.3.2: "02:00:00:00:03:02"}
      east:
        port: 4
        addresses: [172.16.4.1/24]
        mpls: true
        neighbors: {172.16.4.2: "02:00:00:00:04:02"}
      grün: {port: 1, vlan: 7, addresses: [10.7.0.254/24, "2001:db8:7::1/64"], vrf: grün}
      dsl: {port: 5, ppp: client, addresses: [172.16.5.1/31], mpls: true}
      sub47: {port: 1, vlan: 47, addresses: [10.47.0.1/24], vrf: v27}  # first, and its VRF
    tunnels:
      t: {type: mpls-gre, local: 10.255.0.1, remote: 10.255.0.2}
      six: {type: ipip, local: "2001:db8:ff::1", remote: "2001:db8:ff::2", vrf: grün}
      spread: {type: mpls-ip, local: 10.255.0.1, remote: 10.255.9.1, rate_limit: 10}
      tree: {type: mpls-udp, local: 232.1.1.1, remote: 10.255.0.2}
      t425: {type: mpls-gre, local: 10.255.0.1, remote: 10.254.0.1}  # first
    label_spaces:
      root: {16: {pop: true, vrf: red}}
      up0: {16: {pop: true, vrf: red}}  # first
    routes:
      - {prefix: 0.0.0.0/0, via: 172.16.2.2}
      - {prefix: "::/0", via: "2001:db8:c3::2"}
      - {prefix: 10.2.0.0/24, vrf: red, push: [200], tunnel: t}
      - {prefix: "2001:db8:8::/48", vrf: grün, tunnel: six}
      - {prefix: 10.5.0.0/16, interface: dsl}
      - {prefix: 10.255.9.0/24, paths: [{via: 172.16.3.2}, {via: 172.16.4.2, weight: 3}]}
      - prefix: 232.2.0.0/16
        vrf: red
        from: site
        replicate: [{push: [400], tunnel: t}, {push: [401], via: 172.16.2.2, interface: core}]
    labels:
      100: {pop: true, vrf: red}
      101: {swap: [16, 17, 18, 19], via: 172.16.4.2, mtu: 1400}
      102: {pop: true, via: 172.16.4.2}
      103: {pop: true, tunnel: spread}
      104: {paths: [{swap: [20], via: 172.16.4.2}]}
      105: {replicate: [{swap: [21], interface: west, upstream: true}, {pop: true, via: 172.16.4.2}]}
      # first: a neighbour, a next hop, a group, and the label of the VPN
      110: {swap: [30], via: "2001:db8:c3::5"}
      111: {swap: [3573], via: 172.16.4.2}
      112: {paths: [{swap: [500], via: 172.16.4.2, weight: 238}, {swap: [501], tunnel: t}]}
      985455: {pop: true, vrf: red}
  far:
    p4runtime: {address: "unix:far.sock"}
    loopbacks: [10.255.0.3]
    interfaces:
      site: {port: 1, addresses: [10.3.0.254/24], vrf: red}
      core: {port: 2, addresses: [172.16.9.1/24]}
    routes: [{prefix: 0.0.0.0/0, via: 172.16.9.2}]
