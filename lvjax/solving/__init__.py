"""What the engines and the analyses share: steppers, linear algebra, jobs and their status."""
