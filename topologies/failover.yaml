# Two tunnels join two sites, each across its own routers. BFD runs inside both. When r1 starts to
# discard packets, no port goes down and no ICMP is sent, and traffic still moves to the backup.
#
#                +== r1 ==+          main
#     h1 --- pe1          pe2 --- h2
#                +== r2 ==+          spare
version: 1

switches:
  pe1:
    interfaces:
      site: {port: 1, addresses: [10.1.0.254/24]}
      north: {port: 2, addresses: [172.16.1.1/24]}
      south: {port: 3, addresses: ["2001:db8:c1::1/64"]}
    tunnels:
      main: {type: mpls-udp, local: 172.16.1.1, remote: 172.16.2.1,
             bfd: {interval: 50, multiplier: 3}}
      spare: {type: mpls-gre, local: "2001:db8:c1::1", remote: "2001:db8:c2::1", bfd: true}
    routes:
      - {prefix: 172.16.2.0/24, via: 172.16.1.2}
      - {prefix: "2001:db8:c2::/64", via: "2001:db8:c1::2"}
      - prefix: 10.2.0.0/24
        paths: [{tunnel: main, push: [200]}, {tunnel: spare, push: [200], backup: true}]
    labels:
      100: {pop: true}

  pe2:
    interfaces:
      site: {port: 1, addresses: [10.2.0.254/24]}
      north: {port: 2, addresses: [172.16.2.1/24]}
      south: {port: 3, addresses: ["2001:db8:c2::1/64"]}
    tunnels:
      main: {type: mpls-udp, local: 172.16.2.1, remote: 172.16.1.1,
             bfd: {interval: 50, multiplier: 3}}
      spare: {type: mpls-gre, local: "2001:db8:c2::1", remote: "2001:db8:c1::1", bfd: true}
    routes:
      - {prefix: 172.16.1.0/24, via: 172.16.2.2}
      - {prefix: "2001:db8:c1::/64", via: "2001:db8:c2::2"}
      - prefix: 10.1.0.0/24
        paths: [{tunnel: main, push: [100]}, {tunnel: spare, push: [100], backup: true}]
    labels:
      200: {pop: true}

lab:
  description: BFD finds a silent cut in a tunnel, and traffic takes the backup
  hosts:
    h1:
      interfaces: {eth0: [10.1.0.1/24]}
      routes: [{prefix: 0.0.0.0/0, via: 10.1.0.254}]
    h2:
      interfaces: {eth0: [10.2.0.1/24]}
      routes: [{prefix: 0.0.0.0/0, via: 10.2.0.254}]
  routers:
    r1:
      interfaces: {to-pe1: [172.16.1.2/24], to-pe2: [172.16.2.2/24]}
    r2:
      interfaces: {to-pe1: ["2001:db8:c1::2/64"], to-pe2: ["2001:db8:c2::2/64"]}
  links:
    - [h1.eth0, pe1.site]
    - [pe1.north, r1.to-pe1]
    - [r1.to-pe2, pe2.north]
    - [pe1.south, r2.to-pe1]
    - [r2.to-pe2, pe2.south]
    - [pe2.site, h2.eth0]
  checks:
    - h1 ping -c 1 -w 10 10.2.0.1
    - sh timeout 60 sh -c 'until test $(p4mpls show bfd | grep -c " up ") = 4; do sleep 0.2; done'
    # The cut: r1 discards, without a word, all that it would forward.
    - r1 ip rule add iif to-pe1 blackhole && ip rule add iif to-pe2 blackhole
    - h1 ping -c 20 -i 0.02 -w 30 -q 10.2.0.1
    - sh p4mpls show failovers | grep 'pe1 .* tunnel main  *left  *bfd'
    # Once it is mended and the spare is cut instead, only a return to main lets a ping through.
    - r1 ip rule del iif to-pe1 blackhole && ip rule del iif to-pe2 blackhole
    - r2 ip -6 rule add iif to-pe1 blackhole && ip -6 rule add iif to-pe2 blackhole
    - h1 ping -c 3 -i 0.1 -w 30 -q 10.2.0.1
