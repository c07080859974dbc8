const bit<16> TYPE_IPV4 = 0x0800;
const bit<16> TYPE_IPV6 = 0x86dd;
const bit<16> TYPE_VLAN = 0x8100;
const bit<16> TYPE_QINQ = 0x88a8;

const bit<8> NEXT_IPV4 = 4;
const bit<8> NEXT_TCP = 6;
const bit<8> NEXT_UDP = 17;
const bit<8> NEXT_IPV6 = 41;
const bit<8> NEXT_ICMP = 58;

const bit<32> ETHERNET_BYTES = 14;
const bit<32> TAG_BYTES = 4;
const bit<32> IPV4_BYTES = 20;
const bit<32> IPV6_BYTES = 40;
const bit<8> DEFAULT_HOPS = 64;

header ethernet_t {
    bit<48> destination;
    bit<48> source;
}

// A VLAN tag: its type, and then its priority and ID.
header tag_t {
    bit<32> value;
}

header ether_type_t {
    bit<16> value;
}

header ipv6_t {
    bit<4>   version;
    bit<6>   dscp;
    bit<2>   ecn;
    bit<20>  label;
    bit<16>  length;
    bit<8>   next_header;
    bit<8>   hops;
    bit<128> source;
    bit<128> destination;
}

header ipv4_t {
    bit<14> version_to_dscp;
    bit<2>  ecn;
    bit<64> length_to_protocol;
    bit<16> checksum;
    bit<32> source;
    bit<32> destination;
}

header ports_t {
    bit<16> source;
    bit<16> destination;
}

// What follows the ports.
header tcp_t {
    bit<72> sequence;
    bit<3>  congestion_urgent;
    bit<1>  ack;
    bit<1>  psh;
    bit<1>  rst;
    bit<1>  syn;
    bit<1>  fin;
    bit<48> rest;
}

header icmp_t {
    bit<8>  type;
    bit<8>  code;
    bit<16> checksum;
    bit<32> mtu;
}

// The answer to a packet-out; see inspect.p4.
header report_t {
    bit<32>  now;
    bit<296> flow;
    bit<80> word_0; bit<80> word_1; bit<80> word_2; bit<80> word_3;
    bit<80> word_4; bit<80> word_5; bit<80> word_6; bit<80> word_7;
    bit<80> word_8; bit<80> word_9; bit<80> word_10; bit<80> word_11;
    bit<80> word_12; bit<80> word_13; bit<80> word_14; bit<80> word_15;
}

struct headers_t {
    ethernet_t   ethernet;
    tag_t        outer_tag;
    tag_t        inner_tag;
    ether_type_t ether_type;
    report_t     report;
    // These two are only ever added: a tunnel, or Packet Too Big.
    ipv6_t  outer;
    icmp_t  too_big;
    ipv6_t  ip;
    icmp_t  icmp;
    // The packet in a tunnel, or the one that an ICMPv6 error quotes.
    ipv6_t  inner;
    ipv4_t  inner4;
    ports_t ports;
    tcp_t   tcp;
}
