# One sender, and three sites that have joined 232.1.1.1 and ff3e::1. pe0 makes two copies, and pe2
# makes two of the one that it gets. Replies are unicast, and come back by ordinary LSPs.
#
#                +-- multicast frame, upstream label 500 -- pe1 --- h1
#     h0 --- pe0-+
#                +== r1 == tunnel, label 502 ============== pe2 --- h2
#                                                            +-- label 503 -- pe3 --- h3
version: 1

switches:
  pe0:
    interfaces:
      site: {port: 1, vrf: tv, addresses: [10.0.0.254/24, "2001:db8:a0::fe/64"]}
      lan: {port: 2, mpls: true, addresses: [172.16.1.1/24]}
      core: {port: 3, addresses: [172.16.2.1/24]}
    tunnels:
      to-pe2: {type: mpls-gre, local: 172.16.2.1, remote: 172.16.3.2}
    routes:
      - {prefix: 172.16.3.0/24, via: 172.16.2.2}
      - &tree
        prefix: 232.0.0.0/8
        vrf: tv
        from: site
        replicate:
          - {push: [500], interface: lan, upstream: true}
          - {push: [502], tunnel: to-pe2}
      - {<<: *tree, prefix: "ff3e::/16"}
    labels:
      100: {pop: true, vrf: tv}

  pe1:
    interfaces:
      site: {port: 1, vrf: tv, addresses: [10.1.0.254/24, "2001:db8:a1::fe/64"]}
      lan: {port: 2, mpls: true, space: from-pe0, addresses: [172.16.1.2/24]}
    routes:
      - {prefix: 10.0.0.0/24, vrf: tv, push: [100], via: 172.16.1.1, interface: lan}
      - {prefix: "2001:db8:a0::/64", vrf: tv, push: [100], via: 172.16.1.1, interface: lan}
    label_spaces:
      from-pe0:
        500: {replicate: [{pop: true, interface: site}]}

  pe2:
    interfaces:
      site: {port: 1, vrf: tv, addresses: [10.2.0.254/24, "2001:db8:a2::fe/64"]}
      core: {port: 2, addresses: [172.16.3.2/24]}
      onward: {port: 3, mpls: true, addresses: [172.16.4.1/24]}
    tunnels:
      to-pe0: {type: mpls-gre, local: 172.16.3.2, remote: 172.16.2.1}
    routes:
      - {prefix: 172.16.2.0/24, via: 172.16.3.1}
      - {prefix: 10.0.0.0/24, vrf: tv, push: [100], tunnel: to-pe0}
      - {prefix: "2001:db8:a0::/64", vrf: tv, push: [100], tunnel: to-pe0}
    labels:
      102: {swap: [100], tunnel: to-pe0}
      502:
        replicate:
          - {pop: true, interface: site}
          - {swap: [503], via: 172.16.4.2}

  pe3:
    interfaces:
      site: {port: 1, vrf: tv, addresses: [10.3.0.254/24, "2001:db8:a3::fe/64"]}
      back: {port: 2, mpls: true, addresses: [172.16.4.2/24]}
    routes:
      - {prefix: 10.0.0.0/24, vrf: tv, push: [102], via: 172.16.4.1, interface: back}
      - {prefix: "2001:db8:a0::/64", vrf: tv, push: [102], via: 172.16.4.1, interface: back}
    labels:
      503: {replicate: [{pop: true, interface: site}]}

lab:
  description: Multicast to three sites, by a multicast frame, a tunnel and a link
  hosts:
    h0:
      interfaces: {eth0: [10.0.0.1/24, "2001:db8:a0::1/64"]}
      routes: [{prefix: 0.0.0.0/0, via: 10.0.0.254}, {prefix: "::/0", via: "2001:db8:a0::fe"}]
    h1:
      interfaces: {eth0: [10.1.0.1/24, "2001:db8:a1::1/64"]}
      routes: [{prefix: 0.0.0.0/0, via: 10.1.0.254}, {prefix: "::/0", via: "2001:db8:a1::fe"}]
      groups: &groups [232.1.1.1, "ff3e::1"]
    h2:
      interfaces: {eth0: [10.2.0.1/24, "2001:db8:a2::1/64"]}
      routes: [{prefix: 0.0.0.0/0, via: 10.2.0.254}, {prefix: "::/0", via: "2001:db8:a2::fe"}]
      groups: *groups
    h3:
      interfaces: {eth0: [10.3.0.1/24, "2001:db8:a3::1/64"]}
      routes: [{prefix: 0.0.0.0/0, via: 10.3.0.254}, {prefix: "::/0", via: "2001:db8:a3::fe"}]
      groups: *groups
  routers:
    r1:
      interfaces: {to-pe0: [172.16.2.2/24], to-pe2: [172.16.3.1/24]}
  links:
    - [h0.eth0, pe0.site]
    - [pe0.lan, pe1.lan]
    - [pe1.site, h1.eth0]
    - [pe0.core, r1.to-pe0]
    - [r1.to-pe2, pe2.core]
    - [pe2.site, h2.eth0]
    - [pe2.onward, pe3.back]
    - [pe3.site, h3.eth0]
  # Each of the three answers one request, exactly once.
  checks:
    - h0 ping -n -t 16 -w 3 -i 5 232.1.1.1 | grep -o 'from 10.[123]' | sort | xargs |
      grep -x 'from 10.1 from 10.2 from 10.3'
    - h0 ping -n -t 16 -w 3 -i 5 ff3e::1 | grep -o ':a[123]::1' | sort | xargs |
      grep -x ':a1::1 :a2::1 :a3::1'
