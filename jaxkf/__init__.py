"""Differentiable Kalman filtering for tracking and forecasting epidemics."""
