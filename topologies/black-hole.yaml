# A core link of 1300 bytes leaves a GRE tunnel over IPv6 with 1252 for each packet. IPv4 hosts
# learn that. IPv6 hosts go no lower than 1280, so their large packets vanish.
#
#     h1 --- pe1 === r1 ==(MTU 1300)== r2 === pe2 --- h2
#     h3 ----+
#
# h2's addresses that end in 1 are reached through such a tunnel, and those that end in 2 through
# one that fragments its own packets. h3 uses the first, from an interface that clamps TCP's MSS.
version: 1

switches:
  pe1:
    loopbacks: ["2001:db8:f1::1", "2001:db8:f1::2"]
    interfaces:
      site: {port: 1, addresses: [10.1.0.254/24, "2001:db8:1::fe/64"]}
      core: {port: 2, addresses: ["2001:db8:c1::1/64"]}
      # 1252 bytes, less the IPv6 and TCP headers.
      clamped: {port: 3, addresses: ["2001:db8:3::fe/64"], tcp_mss: 1192}
    tunnels:
      plain: {type: mpls-gre, local: "2001:db8:f1::1", remote: "2001:db8:f2::1"}
      cured: {type: mpls-gre, local: "2001:db8:f1::2", remote: "2001:db8:f2::2",
              fragment: outer, reassemble: true}
    routes:
      - {prefix: "2001:db8:f2::/64", via: "2001:db8:c1::2"}
      - {prefix: 10.2.0.0/24, push: [200], tunnel: plain}
      - {prefix: "2001:db8:2::/64", push: [200], tunnel: plain}
      - {prefix: "2001:db8:2::2/128", push: [200], tunnel: cured}
    labels:
      100: {pop: true}

  pe2:
    loopbacks: ["2001:db8:f2::1", "2001:db8:f2::2"]
    interfaces:
      site: {port: 1, addresses: [10.2.0.254/24, "2001:db8:2::fe/64"]}
      core: {port: 2, addresses: ["2001:db8:c3::2/64"]}
    tunnels:
      plain: {type: mpls-gre, local: "2001:db8:f2::1", remote: "2001:db8:f1::1"}
      cured: {type: mpls-gre, local: "2001:db8:f2::2", remote: "2001:db8:f1::2",
              fragment: outer, reassemble: true}
    routes:
      - {prefix: "2001:db8:f1::/64", via: "2001:db8:c3::1"}
      - {prefix: 10.1.0.0/24, push: [100], tunnel: plain}
      - {prefix: "2001:db8:1::/64", push: [100], tunnel: plain}
      - {prefix: "2001:db8:3::/64", push: [100], tunnel: plain}
      - {prefix: "2001:db8:1::2/128", push: [100], tunnel: cured}
    labels:
      200: {pop: true}

lab:
  description: An MTU black hole for IPv6, and two cures
  hosts:
    h1:
      interfaces: {eth0: [10.1.0.1/24, "2001:db8:1::1/64", "2001:db8:1::2/64"]}
      routes:
        - {prefix: 0.0.0.0/0, via: 10.1.0.254}
        - {prefix: "::/0", via: "2001:db8:1::fe", source: "2001:db8:1::1"}
        - {prefix: "2001:db8:2::2/128", via: "2001:db8:1::fe", source: "2001:db8:1::2"}
    h2:
      interfaces: {eth0: [10.2.0.1/24, "2001:db8:2::1/64", "2001:db8:2::2/64"]}
      routes: [{prefix: 0.0.0.0/0, via: 10.2.0.254}, {prefix: "::/0", via: "2001:db8:2::fe"}]
    h3:
      interfaces: {eth0: ["2001:db8:3::1/64"]}
      routes: [{prefix: "::/0", via: "2001:db8:3::fe"}]
  routers:
    r1:
      interfaces: {to-pe1: ["2001:db8:c1::2/64"], to-r2: ["2001:db8:c2::1/64"]}
      routes:
        - {prefix: "2001:db8:f1::/64", via: "2001:db8:c1::1"}
        - {prefix: "2001:db8:f2::/64", via: "2001:db8:c2::2"}
    r2:
      interfaces: {to-r1: ["2001:db8:c2::2/64"], to-pe2: ["2001:db8:c3::1/64"]}
      routes:
        - {prefix: "2001:db8:f1::/64", via: "2001:db8:c2::1"}
        - {prefix: "2001:db8:f2::/64", via: "2001:db8:c3::2"}
  links:
    - [h1.eth0, pe1.site]
    - [h3.eth0, pe1.clamped]
    - [pe1.core, r1.to-pe1]
    - [r1.to-r2, r2.to-r1]
    - [r2.to-pe2, pe2.core]
    - [pe2.site, h2.eth0]
  mtus: {r1.to-r2: 1300}
  checks:
    - h1 ping -c 1 -w 10 2001:db8:2::1
    # The hole: packets of 1280 bytes never arrive.
    - h1 ping -c 5 -i 0.2 -W 1 -s 1232 2001:db8:2::1 | grep ' 0 received'
    # IPv4 is told the MTU, and then fits.
    - h1 ping -c 5 -i 0.2 -W 1 -s 1400 10.2.0.1 && ip route get 10.2.0.1 | grep 'mtu 1252'
    # The first cure. Each end loses a packet while it learns the path's MTU.
    - h1 ping -c 8 -i 0.2 -W 1 -s 1232 2001:db8:2::2
    # The second cure. TCP stalls from h1, and gets through from h3.
    - h2 iperf -s -V -D > /dev/null && until ss -ltn | grep -q :5001; do sleep 0.1; done
    - h1 timeout --foreground -s KILL 3 iperf -V -c 2001:db8:2::1 -w 16K -l 8K -n 400K > /dev/null; test $? = 137
    - h3 timeout --foreground -s KILL 30 iperf -V -c 2001:db8:2::1 -w 16K -l 8K -n 400K
