"""What is planned: cases, prescriptions, their files, and the phantom."""
