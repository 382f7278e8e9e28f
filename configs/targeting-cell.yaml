# A targeting cell whose targets move away
#
# One analyst confirms targets. A mobile launcher is worth three fixed sites but soon leaves, and
# work on a target stops the moment it vanishes. "qcli analyze" prints what to take next, when to
# give up on it, and how much less first come, first served would earn.
name: Targeting cell
time_unit: min
stations:
  analyst: {discipline: optimal}
classes:
  launcher: {arrivals: 6/h, service: 6 min, patience: 10 min, expires: in_service, reward: 3}
  site: {arrivals: 9/h, service: 9 min, patience: 25 min, expires: in_service}
standards:
  - {measure: success, class: launcher, min: 40%}
