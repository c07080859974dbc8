# Inter-ISP: the ISP has one cache, at the site that `huecache site` picks. That cache keeps
# only content whose requests pass this ISP's threshold, or that of `huecache exchange`.
version: 1
plan: {strategy: lgg}
exchange: {address: 127.0.0.1, cache: "127.0.0.1:8091", name: north, threshold: 100, timer: 48h}
links:
  - {a: tokyo, b: osaka, delay_ms: 4}
  - {a: tokyo, b: sendai, delay_ms: 2}
  - {a: osaka, b: fukuoka, delay_ms: 3}
nodes:
  - {name: tokyo, id: 1, switch: {address: "127.0.0.1:19561"}, egress: true}
  - {name: osaka, id: 2, switch: {address: "127.0.0.1:19562"}, no_cache: true}
  - {name: sendai, id: 3, switch: {address: "127.0.0.1:19563"}, no_cache: true}
  - {name: fukuoka, id: 4, switch: {address: "127.0.0.1:19564"}, no_cache: true}
