# SCCN: the plan saves as much latency as it can, within a limit on transit. The caches
# measure each content's delay to its origin.
version: 1
plan:
  strategy: ha        # or ra, which needs an LP solver
  objective: delay
  rho: 0.6            # the share of the bytes that may come from origins
  entries: demanded   # a switch gets an entry once its node asks for the content
  placed_only: true
period: {min: 1h, max: 1h}
flash_crowd: {requests: 100, window: 10s}
links:
  - {a: tokyo, b: osaka, delay_ms: 4}
  - {a: tokyo, b: sendai, delay_ms: 2}
  - {a: osaka, b: fukuoka, delay_ms: 3}
nodes:
  - {name: tokyo, id: 1, switch: {address: "127.0.0.1:19561"}, egress: true}
  - {name: osaka, id: 2, switch: {address: "127.0.0.1:19562"}}
  - {name: sendai, id: 3, switch: {address: "127.0.0.1:19563"}}
  - {name: fukuoka, id: 4, switch: {address: "127.0.0.1:19564"}}
