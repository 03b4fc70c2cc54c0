period: sum
age: sum
