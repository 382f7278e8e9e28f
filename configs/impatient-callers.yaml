# A call centre whose callers hang up
#
# Callers wait 3 minutes on average before they give up (Erlang A). So the queue stays finite even
# in the rush, when more work arrives than the agents can do, but many calls are lost.
# "qcli size" finds the staff that meets both standards.
name: Impatient callers
time_unit: s
stations:
  agents: {servers: 24}
classes:
  calls: {arrivals: 300/h, service: 4 min, patience: 3 min}
standards:
  - {measure: wait_within(20 s), min: 80%}
  - {measure: abandonment, max: 3%}
scenarios:
  rush: {load: 1.3}
