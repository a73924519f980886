// A ledger that refuses one of its transfers.
package main

import "errors"

type Ledger struct {
	Balances map[string]int
}

//go:noinline
func (l *Ledger) Withdraw(account string, amount int) (int, error) {
	if l.Balances[account] < amount {
		return 0, errors.New("insufficient funds")
	}
	l.Balances[account] -= amount
	return l.Balances[account], nil
}

func main() {
	ledger := &Ledger{Balances: map[string]int{"ada": 100}}
	for _, amount := range []int{30, 50, 40} {
		ledger.Withdraw("ada", amount)
	}
}
