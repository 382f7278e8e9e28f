"""Queues whose number in system is a birth-death process: M/M/c/K/N and the insensitive queues."""
