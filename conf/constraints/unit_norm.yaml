period: sum
age: norm
