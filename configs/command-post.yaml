# A command post in routine, alert and fatigue
#
# One duty officer acts on every message, and drops other work for a flash.
# The post meets its standards on a routine day, but with little margin:
# more traffic, or a tired officer, breaks them.
name: Command post
time_unit: min
stations:
  desk: {servers: 1, preemption: resume}
classes:
  flash:   {priority: 1, arrivals: 2/h, service: 4 min}
  routine: {priority: 2, arrivals: 5/h, service: 6 min}
standards:
  - {measure: mean_wait, class: flash, max: 1 min}
  - {measure: wait_within(30 min), class: routine, min: 85%}
  - {measure: utilization, min: 30%, max: 85%}
scenarios:
  alert:   {load: 1.3}    # 30% more traffic
  fatigue: {pace: 0.85}   # late in the watch
