# A call centre's busy hour: the classic Erlang C
#
# Nobody hangs up and the lines never fill, which is what an Erlang calculator
# assumes. Try: qcli size call-centre.yaml
name: Call centre
time_unit: s
stations:
  agents: {servers: 14}
classes:
  calls: {arrivals: 100/30min, service: 3 min}
standards:
  - {name: service level, measure: wait_within(20 s), min: 80%}
  - {name: occupancy, measure: utilization, max: 85%}
scenarios:
  campaign: {load: 1.25}
  two off sick: {set: {stations.agents.servers: -2}}
