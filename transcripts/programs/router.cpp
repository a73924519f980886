// A router whose table is missing an entry.
#include <map>
#include <stdexcept>
#include <string>
#include <vector>

struct Router {
    std::map<std::string, int> ports{{"auth", 7001}, {"cart", 7002}};

    int route(const std::string &service, const std::vector<std::string> &tags)
    {
        auto found = ports.find(service);
        if (found == ports.end())
            throw std::out_of_range(service);
        return found->second + static_cast<int>(tags.size());
    }
};

int main()
{
    Router router;
    for (std::string service : {"auth", "Cart", "cart"}) {
        try {
            router.route(service, {"eu", "beta"});
        } catch (const std::out_of_range &) {
            continue;
        }
    }
}
