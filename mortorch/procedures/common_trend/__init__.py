"""The common mortality trend models of Diao, Meng and Weng (2021)."""
