period: first
age: sum
