# An interactive computer with terminals and reports
#
# Sixty clerks and eight analysts each think, send a request and wait for the reply,
# while reports arrive from outside. All share two processors and two discs. The
# network has a product form, so the results are exact. At the month's end the
# first disc is the bottleneck, and a third processor would hardly help.
name: Computer centre
time_unit: s

stations:
  processor:
    servers: 2
    discipline: ps
    next: {disc-1: 50%, disc-2: 30%}    # the other 20% are finished
  disc-1: {service: 30 ms, next: {processor: 100%}}
  disc-2: {service: 30 ms, next: {processor: 100%}}

classes:
  clerks:
    population: 60
    think: 10 s
    service_at: {processor: 15 ms}
  analysts:
    population: 8
    think: {dist: lognormal, mean: 20 s, cv: 2}
    service_at: {processor: {mean: 150 ms, cv: 2}}
  reports:
    arrivals: 6/min
    service_at: {processor: 100 ms}
    route: [processor, {repeat: 40, route: [disc-2, processor]}]

standards:
  - {measure: mean_response, class: clerks, max: 500 ms}
  - {measure: mean_response, class: analysts, max: 2 s}
  - {measure: utilization, max: 85%}

scenarios:
  month-end:
    set: {classes.clerks.population: 130}
