# Worked examples for the formulas of books, reports and lecture notes, grouped by source.
# The layout is described in __init__.py.
#
# The sources mostly give a formula and no number, so every value was computed from the formula,
# independently of qcli. Most were confirmed by a Markov chain or a simulation. A comment gives the
# printed value where there is one.

Pomaje and Parakh (2024):
  notes-no-calls:
    where: question 1
    model:
      time_unit: s
      stations: {stage: {servers: inf}}
      classes: {tasks: {arrivals: 100/min, service: {dist: deterministic, mean: 5 s}}}
    values:
      idle_probability at stage: 0.0002403694764  # printed: 0.00024
  notes-fleet-lead-time:
    where: '4.3'
    model:
      time_unit: day
      stations: {stage: {servers: inf}}
      classes: {tasks: {arrivals: 1/week, service: 21 days}}
      standards: [{measure: mean_number, max: 3}]
    values:
      mean_number: 3.0  # printed: 3
    verdict: compatible
    ranges: {max_load: 1.0, min_pace: 1.0}
  notes-fleet-ready:
    where: '4.3'
    model:
      time_unit: week
      stations:
        ready: {servers: inf, service: 12.25}
        coating: {servers: inf, service: 4.75}
        other: {servers: inf, service: 3}
      classes: {aircraft: {population: 20, think: 0, route: [ready, coating, other]}}
    values:
      mean_number at ready: 12.25  # printed: 12
  notes-mm1-variance:
    where: '2.30'
    model: {time_unit: min, classes: {tasks: {arrivals: 0.8, service: 1}}}
    values:
      number_variance: 20.0
  notes-buffer-at-full-load:
    where: question 6
    model:
      time_unit: min
      stations: {stage: {capacity: 9}}
      classes: {tasks: {arrivals: 1, service: 1}}
    values:
      blocking: 0.1
  notes-erlang-c:
    where: question 7
    model:
      time_unit: min
      stations: {stage: {servers: 4}}
      classes: {tasks: {arrivals: 3, service: 1}}
    values:
      wait_probability: 0.5094339623
  finite-source-finite-room:
    where: 1.3.4, extended
    model:
      time_unit: min
      stations: {stage: {servers: 2, capacity: 6}}
      classes: {tasks: {population: 10, think: 10, service: 4}}
    values:
      wait_within(3 min): 0.3322878985

Murphy (1962):
  a-wait:
    where: 4-7, 4-9
    model:
      time_unit: min
      classes: {tasks: {arrivals: 8/h, service: 6 min}}
      standards: [{measure: mean_wait, max: 10 min}]
    values:
      mean_wait: 24.0
    verdict: incompatible
    ranges: {min_load: 0.0, max_load: 0.78125, min_pace: 1.2}
  a-queue:
    where: 4-6, 4-8
    model:
      time_unit: min
      classes: {tasks: {arrivals: 8/h, service: 6 min}}
      standards: [{measure: mean_queue, max: 2}]
    values:
      mean_queue: 3.2
    verdict: incompatible
    ranges: {min_load: 0.0, max_load: 0.915064, min_pace: 1.09282}
  a-state-two-roots:
    where: 4-4, 4-10
    model:
      time_unit: min
      classes: {tasks: {arrivals: 8/h, service: 6 min}}
      standards: [{measure: number_equals(3), max: 8%}]
    values:
      number_equals(3) at stage: 0.1024
  a-contradiction:
    where: 4-3, 4-9
    model:
      time_unit: min
      classes: {tasks: {arrivals: 8/h, service: 6 min}}
      standards: [{measure: idle_probability, max: 30%}, {measure: mean_wait, max: 6 min}]
    values:
      idle_probability at stage: 0.2
  a-fatigue:
    where: section 4
    model:
      time_unit: min
      classes: {tasks: {arrivals: 6/h, service: 6 min}}
      standards: [{measure: utilization, min: 50%}, {measure: mean_wait, max: 12 min}]
      scenarios: {fatigue: {pace: 0.85}, crisis: {load: 1.5, pace: 0.85}}
    values:
      utilization at stage: 0.6
    verdict: compatible
    ranges: {min_load: 0.833333, max_load: 1.11111, min_pace: 0.9245}
  b-wait:
    where: 5-7, 5-9
    model:
      time_unit: min
      classes:
        positions: {arrivals: 6/h, service: 2}
        reports: {arrivals: 2/h, service: 9}
        plans: {arrivals: 0.5/h, service: 24}
      standards: [{measure: mean_wait, max: 20 min}]
    values:
      mean_wait: 26.33333333
    verdict: incompatible
    ranges: {min_load: 0.0, max_load: 0.913242, min_pace: 1.06937}
  b-state:
    where: 5-5
    model:
      time_unit: min
      classes:
        positions: {arrivals: 6/h, service: 2}
        reports: {arrivals: 2/h, service: 9}
        plans: {arrivals: 0.5/h, service: 24}
    values:
      number_equals(3) at stage: 0.07219515579
  c-wait:
    where: 6-4 to 6-6
    model:
      time_unit: min
      stations: {stage: {preemption: resume}}
      classes:
        A: {priority: 1, arrivals: 3/h, service: 4}
        B: {priority: 2, arrivals: 5/h, service: 6}
      standards: [{measure: mean_wait, class: A, max: 2}, {measure: mean_wait, class: B, max: 15}]
    values:
      mean_wait of B: 17.33333333
    verdict: incompatible
    ranges: {min_load: 0.0, max_load: 0.956075, min_pace: 1.03455}
  c-wait-within:
    where: situation C, extended
    model:
      time_unit: min
      stations: {stage: {preemption: resume}}
      classes:
        A: {priority: 1, arrivals: 3/h, service: 4}
        B: {priority: 2, arrivals: 5/h, service: 6}
    values:
      wait_within(5 min) of B: 0.4059939357
  c-response-p95:
    where: situation C, extended
    model:
      time_unit: min
      stations: {stage: {preemption: resume}}
      classes:
        A: {priority: 1, arrivals: 3/h, service: 4}
        B: {priority: 2, arrivals: 5/h, service: 6}
    values:
      response_p95 of B: 71.83381925
  c-classes-in-a-priority:
    where: section 6
    model:
      time_unit: min
      stations: {stage: {preemption: resume}}
      classes:
        short: {priority: 1, arrivals: 0.18, service: 1}
        long: {priority: 1, arrivals: 0.006, service: 40}
        routine: {priority: 2, arrivals: 0.05, service: 4}
    values:
      mean_wait of routine: 50.90018149

Cobham (1954):
  priority-overloaded:
    model:
      time_unit: min
      classes:
        flash: {priority: 1, arrivals: 0.1, service: 3}
        routine: {priority: 2, arrivals: 0.2, service: {dist: deterministic, mean: 5}}
        filing: {priority: 3, arrivals: 0.1, service: 20}
    values:
      mean_wait of flash: 3.785714286

Cobham (1954); Davis (1966):
  priority-three-servers:
    model:
      time_unit: min
      stations: {stage: {servers: 3}}
      classes:
        high: {priority: 1, arrivals: 1, service: 1}
        low: {priority: 2, arrivals: 1.5, service: 1}
    values:
      wait_within(2 min) of low: 0.6560888625

Kleinrock (1961):
  md1-at-the-kink:
    where: section III, extended
    model:
      time_unit: min
      classes: {tasks: {arrivals: 0.8, service: {dist: deterministic, mean: 1}}}
    values:
      wait_within(1 min): 0.4451081857
  net-four-slow-channels:
    where: theorem 1
    model:
      time_unit: s
      stations: {stage: {servers: 4, speed: 0.25}}
      classes: {tasks: {arrivals: 0.8, service: 1}}
    values:
      mean_response: 6.982162359
  net-slow-channels-win:
    where: theorem 1, counterexample
    model:
      time_unit: s
      stations: {stage: {servers: 4, speed: 0.25}}
      classes: {tasks: {arrivals: 0.8, service: {dist: hyperexponential, mean: 1, cv: 5}}}
    values:
      mean_response: 36.7496416
  net-unequal-channels:
    where: theorems 2 and 3
    model:
      time_unit: s
      stations: {stage: {servers: [{count: 1, speed: 0.75}, {count: 1, speed: 0.25}]}}
      classes: {tasks: {arrivals: 0.6, service: 1}}
    values:
      mean_response: 3.148148148
  net-pooled-nodes:
    where: theorem 4
    model:
      time_unit: s
      stations:
        A: {servers: 2, service: 1, next: {B: 0.5}}
        B: {servers: 2, service: 1, next: {A: 0.5}}
      classes: {to_C: {arrivals: 0.9, route: [A]}}
    values:
      mean_response: 2.815934066
  net-random-routing:
    where: theorem 4, a queue for each link
    model:
      time_unit: s
      network:
        message_size: 1000 bit
        lengths: redrawn
        routing: random
        links:
          - {between: [A, B], capacity: 1 kbit/s}
          - {between: [A, C], capacity: 1 kbit/s}
          - {between: [B, C], capacity: 1 kbit/s}
        traffic: [{from: A, to: C, arrivals: 0.9/s}]
    values:
      mean_response: 4.285714286

Kleinrock (1964):
  net-square-root:
    model:
      time_unit: s
      network:
        message_size: 1000 bit
        lengths: redrawn
        routing: shortest
        links: [{from: A, to: B, capacity: 12 kbit/s}, {from: B, to: C, capacity: 6 kbit/s}]
        traffic: [{from: A, to: B, arrivals: 5/s}, {from: A, to: C, arrivals: 4/s}]
    values:
      mean_response: 0.5555555556

Fratta, Gerla and Kleinrock (1973):
  net-optimal-routing:
    model:
      time_unit: s
      network:
        message_size: 1000 bit
        lengths: redrawn
        routing: optimal
        links:
          - {from: A, to: C, capacity: 10 kbit/s}
          - {from: A, to: B, capacity: 10 kbit/s}
          - {from: B, to: C, capacity: 10 kbit/s}
        traffic: [{from: A, to: C, arrivals: 12/s}]
    values:
      mean_response: 0.3571278255

Nee (1965):
  473L-product-form:
    where: Appendix A, simplified to a product form
    model:
      time_unit: s
      stations: {computer: {service: 0.05, preemption: resume}, disc: {service: 0.18}}
      classes:
        requests:
          arrivals: 1/3s
          route:
            - choose:
                - {p: 0.25, route: [computer]}
                - {p: 0.75, route: [computer, {repeat: 10, route: [disc, computer]}]}
    values:
      mean_response: 2.949691
