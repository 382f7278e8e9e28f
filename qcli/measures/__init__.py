"""Queries for measures, their answers, and the result rows that commands return."""
