"""The Gymnasium, PettingZoo and Stable-Baselines3 forms: views of any model's simulator."""
