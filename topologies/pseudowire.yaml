# Two Ethernet pseudowires across r1, a Linux router that knows no MPLS.
#
#     h1 ---- pe1 === r1 === pe2 ---- h2      "wire" joins two whole ports
#     ce1 ---/                  \---- h3      "tagged" joins VLAN 7 of ce1's trunk to h3's port
#
# ce1 is the customer's router. The core's MTU leaves room for the customer's whole frames.
version: 1

switches:
  pe1:
    loopbacks: [10.255.0.1]
    interfaces:
      site: {port: 1}
      core: {port: 2, mtu: 1600, addresses: [172.16.1.1/24]}
      trunk: {port: 3, vlan: 7}
    routes:
      - {prefix: 10.255.0.0/24, via: 172.16.1.2}

  pe2:
    loopbacks: [10.255.0.2]
    interfaces:
      site: {port: 1}
      core: {port: 2, mtu: 1600, addresses: [172.16.2.1/24]}
      access: {port: 3}
    routes:
      - {prefix: 10.255.0.0/24, via: 172.16.2.2}

  ce1:
    interfaces:
      vlan7: {port: 1, vlan: 7, addresses: [10.7.0.254/24, "2001:db8:7::fe/64"]}
      vlan8: {port: 1, vlan: 8, addresses: [10.8.0.254/24]}

pseudowires:
  wire: {type: mpls-udp, ends: [pe1.site, pe2.site], flow_label: true}
  tagged: {type: mpls-gre, ends: [pe1.trunk, pe2.access]}

lab:
  description: Hosts in one subnet, on two sides of an IP core
  hosts:
    h1:
      interfaces: {eth0: [10.0.0.1/24, "2001:db8::1/64"]}
    h2:
      interfaces: {eth0: [10.0.0.2/24, "2001:db8::2/64"]}
    h3:
      interfaces: {eth0: [10.7.0.3/24, 10.8.0.3/24, "2001:db8:7::3/64"]}
  routers:
    r1:
      interfaces: {to-pe1: [172.16.1.2/24], to-pe2: [172.16.2.2/24]}
      routes:
        - {prefix: 10.255.0.1/32, via: 172.16.1.1}
        - {prefix: 10.255.0.2/32, via: 172.16.2.1}
  links:
    - [h1.eth0, pe1.site]
    - [ce1.vlan7, pe1.trunk]
    - [pe1.core, r1.to-pe1]
    - [r1.to-pe2, pe2.core]
    - [pe2.site, h2.eth0]
    - [pe2.access, h3.eth0]
  checks:
    # No router lies between them: the TTL is whole, and h1 learns h2's own MAC address.
    - h2 ip link set eth0 address 02:00:00:00:00:22
    - h1 ping -c 1 -w 10 10.0.0.2 | grep ttl=64
    - h1 ip neighbor show 10.0.0.2 | grep 02:00:00:00:00:22
    - h1 ping -c 1 -w 10 -t 1 2001:db8::2 | grep ttl=64
    - h1 ping -c 1 -w 10 -M do -s 1472 10.0.0.2
    # A megabyte over TCP arrives as it was sent.
    - h2 python3 -c "import socket; s = socket.create_server(('', 5001)); s.settimeout(60);
      exit(s.accept()[0].makefile('rb').read() != bytes(range(250)) * 4000)" & server=$!
    - h1 for try in $(seq 50); do python3 -c "import socket;
      socket.create_connection(('10.0.0.2', 5001)).sendall(bytes(range(250)) * 4000)" 2>/dev/null
      && break; sleep 0.1; done
    - h2 wait $server
    # VLAN 7 reaches h3 with no tag. VLAN 8 is in no pseudowire.
    - h3 ping -c 1 -w 10 10.7.0.254 && ping -c 1 -w 10 2001:db8:7::fe
    - h3 ! ping -c 1 -W 1 10.8.0.254
    - sh test $(p4mpls show pseudowires | grep -c ' up ') = 4
