// An HTTP service on loopback that asks itself for three items: once, or for each line of input.
package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"time"
)

type Item struct {
	Name  string
	Cents int
}

type Store struct{ items map[string]*Item }

type key string

var userKey key = "user"
var ErrArchived = errors.New("it is in the archive")

//go:noinline
func (s *Store) Find(ctx context.Context, id string) (*Item, error) {
	if item, ok := s.items[id]; ok {
		return item, nil
	}
	time.Sleep(400 * time.Millisecond)
	return nil, fmt.Errorf("item %s: %w", id, ErrArchived)
}

//go:noinline
func (s *Store) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	ctx := context.WithValue(context.Background(), userKey, r.Header.Get("User"))
	item, err := s.Find(ctx, r.URL.Path[1:])
	if err != nil {
		http.Error(w, err.Error(), http.StatusGone)
		return
	}
	fmt.Fprintln(w, item.Name)
}

func browse(address net.Addr) {
	for _, visit := range [][2]string{{"ada", "bolt"}, {"grace", "gear"}, {"ada", "nut"}} {
		request, _ := http.NewRequest("GET", fmt.Sprintf("http://%s/%s", address, visit[1]), nil)
		request.Header.Set("User", visit[0])
		if response, err := http.DefaultClient.Do(request); err == nil {
			response.Body.Close()
		}
	}
}

func main() {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		panic(err)
	}
	go http.Serve(listener, &Store{map[string]*Item{"bolt": {"Bolt", 15}, "nut": {"Nut", 5}}})
	if len(os.Args) == 1 {
		browse(listener.Addr())
		return
	}
	fmt.Println("ready")
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		browse(listener.Addr())
		fmt.Println("done")
	}
}
