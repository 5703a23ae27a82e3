-- Requests for wrk.py. Each thread talks to one node, about the keys in its own span.
-- Arguments: dialect, work, value, scan length, "verify" or "measure", then "first past" for each thread.
-- Threads are placed before the arguments are known, so their ports come in the variable WRK_PORTS.

local threads = {}

function setup(thread)
  thread:set("index", #threads)
  local port = os.getenv("WRK_PORTS"):gmatch("%d+")
  for _ = 1, #threads do port() end
  thread.addr = wrk.lookup(wrk.host, port())[1]
  table.insert(threads, thread)
end

-- A key is "key" and nine digits, so its base64 is that of "key" and of three groups of three digits.
local ALPHABET = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/"
local groups = {}
for n = 0, 999 do
  local a, b, c = ("%03d"):format(n):byte(1, 3)
  groups[n] = ""
  for shift = 18, 0, -6 do
    local digit = bit.band(bit.rshift(a * 65536 + b * 256 + c, shift), 63) + 1
    groups[n] = groups[n] .. ALPHABET:sub(digit, digit)
  end
end

local function key64(n)
  return "a2V5" .. groups[math.floor(n / 1e6)] .. groups[math.floor(n / 1e3) % 1000] .. groups[n % 1000]
end

local token = os.getenv("WRK_TOKEN") and "Authorization: Bearer " .. os.getenv("WRK_TOKEN") .. "\r\n" or ""

local function message(line, body, header)
  local length = body and "Content-Length: " .. #body .. "\r\n" or ""
  return line .. " HTTP/1.1\r\nHost: 127.0.0.1\r\n" .. token .. (header or "") .. length .. "\r\n" .. (body or "")
end

local value, rows

-- A transaction is on four keys: it checks that two are absent, and puts two.
local ABSENT = 5e8

local dialects = {
  kvstore = {
    put = function(n) return message(("PUT /v1/kv/key%09d"):format(n), value) end,
    once = function(n)
      local header = ("Idempotency-Key: %016x%016x\r\n"):format(math.random(2 ^ 52), math.random(2 ^ 52))
      return message(("PUT /v1/kv/key%09d"):format(n), value, header)
    end,
    get = function(n) return message(("GET /v1/kv/key%09d"):format(n)) end,
    scan = function(n) return message(("GET /v1/range?start=key%09d&end=key%09d"):format(n, n + rows)) end,
    txn = function(n, m)
      local check, put = '{"op":"check","key":"key%09d","if_version":0}', '{"op":"put","key":"key%09d","value":"%s"}'
      local ops = { check:format(n + ABSENT), check:format(m + ABSENT), put:format(n, value), put:format(m, value) }
      return message("POST /v1/txn", '{"ops":[' .. table.concat(ops, ",") .. "]}")
    end,
  },
  etcd = {
    put = function(n) return message("POST /v3/kv/put", ('{"key":"%s","value":"%s"}'):format(key64(n), value)) end,
    get = function(n) return message("POST /v3/kv/range", ('{"key":"%s"}'):format(key64(n))) end,
    scan = function(n)
      return message("POST /v3/kv/range", ('{"key":"%s","range_end":"%s"}'):format(key64(n), key64(n + rows)))
    end,
    txn = function(n, m)
      local check = '{"key":"%s","target":"VERSION","result":"EQUAL","version":"0"}'
      local put = '{"request_put":{"key":"%s","value":"%s"}}'
      return message("POST /v3/kv/txn", ('{"compare":[%s,%s],"success":[%s,%s]}'):format(
        check:format(key64(n + ABSENT)), check:format(key64(m + ABSENT)),
        put:format(key64(n), value), put:format(key64(m), value)))
    end,
  },
}

dialects.etcd.once = dialects.etcd.put -- It has no idempotency keys.

wrong = 0

function init(args)
  local work = args[2]
  value, rows = args[3], tonumber(args[4])
  local first, past = args[6 + index]:match("(%d+) (%d+)")
  local last = math.max(first, past - (work == "scan" and rows or 1))
  local build = dialects[args[1]][work]
  math.randomseed(tonumber(os.getenv("WRK_SEED")) + index)
  request = function()
    local n = math.random(first, last)
    return build(n, first + (n - first + math.random(last - first)) % (last - first + 1))
  end

  -- Looking at answers costs wrk time, so it is done in runs that are not measured.
  if args[5] == "verify" then
    local expected = ({ put = 0, once = 0, txn = 0, get = 1, scan = rows })[work]
    response = function(status, _, body)
      local found, at = 0, select(2, body:find(value, 1, true))
      while at do found, at = found + 1, select(2, body:find(value, at + 1, true)) end
      local failed = work == "txn" and args[1] == "etcd" and not body:find('"succeeded":true', 1, true)
      if status < 400 and (found ~= expected or failed) then wrong = wrong + 1 end
    end
  end
end

local pause_ms = tonumber(os.getenv("WRK_PAUSE_MS") or "")
if pause_ms then
  function delay() return -pause_ms * math.log(1 - math.random()) end
end

function done(summary, latency)
  local e = summary.errors
  local errors = e.connect + e.read + e.write + e.status + e.timeout
  for _, thread in ipairs(threads) do errors = errors + thread:get("wrong") end
  print(("%d %d %d %d %d"):format(
    summary.requests, errors, summary.duration, latency:percentile(50), latency:percentile(99)))
end
