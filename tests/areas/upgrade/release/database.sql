SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;
CREATE FUNCTION public.tally_sandbox() RETURNS trigger
    LANGUAGE plpgsql
    AS $$
BEGIN
    IF OLD.status IS DISTINCT FROM NEW.status THEN
        INSERT INTO sandbox_tally
        SELECT * FROM (VALUES (OLD.status, -1), (NEW.status, 1)) AS changes (status, change) WHERE status IS NOT NULL;
    END IF;
    RETURN NULL;
END $$;
SET default_tablespace = '';
SET default_table_access_method = heap;
CREATE TABLE public._sqlx_migrations (
    version bigint NOT NULL,
    description text NOT NULL,
    installed_on timestamp with time zone DEFAULT now() NOT NULL,
    success boolean NOT NULL,
    checksum bytea NOT NULL,
    execution_time bigint NOT NULL
);
CREATE TABLE public.app_registrations (
    package_name text NOT NULL,
    name text NOT NULL,
    public_url text NOT NULL,
    key_hash bytea NOT NULL,
    created_at timestamp with time zone DEFAULT now() NOT NULL,
    CONSTRAINT app_registrations_key_hash_check CHECK ((length(key_hash) = 32))
);
CREATE TABLE public.apps (
    session_id uuid NOT NULL,
    package_name text NOT NULL,
    instance text NOT NULL,
    state jsonb NOT NULL,
    traceparent text,
    status text NOT NULL,
    due_at timestamp with time zone,
    user_away boolean NOT NULL
);
CREATE TABLE public.artifacts (
    task_id uuid NOT NULL,
    number integer NOT NULL,
    path text NOT NULL,
    content bytea,
    sha256 text GENERATED ALWAYS AS (encode(sha256(content), 'hex'::text)) STORED,
    missing text,
    CONSTRAINT artifacts_check CHECK (((missing IS NULL) <> (content IS NULL)))
);
CREATE TABLE public.conversations (
    session_id uuid NOT NULL,
    lane text NOT NULL,
    name text NOT NULL
);
CREATE TABLE public.deployment (
    only_row boolean DEFAULT true NOT NULL,
    id text NOT NULL,
    device_seed bytea DEFAULT sha256(((uuid_send(gen_random_uuid()) || uuid_send(gen_random_uuid())) || uuid_send(gen_random_uuid()))) NOT NULL,
    last_reconciliation jsonb,
    CONSTRAINT deployment_only_row_check CHECK (only_row)
);
CREATE TABLE public.gateways (
    id uuid NOT NULL,
    term integer NOT NULL,
    heard_at timestamp with time zone DEFAULT now() NOT NULL,
    written_off boolean DEFAULT false NOT NULL
);
CREATE TABLE public.holds (
    session_id uuid NOT NULL,
    name text NOT NULL,
    until timestamp with time zone NOT NULL
);
CREATE TABLE public.idempotency_keys (
    key bytea NOT NULL,
    request bytea NOT NULL,
    outcome text NOT NULL,
    created_at timestamp with time zone DEFAULT now() NOT NULL
);
CREATE TABLE public.ledger (
    key text NOT NULL COLLATE pg_catalog."C",
    entry text NOT NULL,
    uses text[] NOT NULL,
    created_at timestamp with time zone DEFAULT now() NOT NULL
);
CREATE TABLE public.links (
    id uuid NOT NULL,
    session_id uuid NOT NULL,
    gateway_id uuid NOT NULL,
    term integer NOT NULL,
    status text NOT NULL,
    opening jsonb NOT NULL,
    disconnect jsonb,
    stats jsonb,
    written_at timestamp with time zone DEFAULT now() NOT NULL,
    is_user boolean DEFAULT true NOT NULL,
    CONSTRAINT links_check CHECK (((disconnect IS NULL) = (status = 'open'::text))),
    CONSTRAINT links_status_check CHECK ((status = ANY (ARRAY['open'::text, 'written_off'::text, 'closed'::text])))
);
CREATE TABLE public.lobbies (
    session_id uuid NOT NULL,
    template text NOT NULL,
    host text NOT NULL,
    recipe bytea NOT NULL,
    epoch bigint DEFAULT 1 NOT NULL,
    locked_until timestamp with time zone DEFAULT '-infinity'::timestamp with time zone NOT NULL,
    state jsonb NOT NULL,
    status text NOT NULL,
    lobby_id text,
    stopped boolean DEFAULT false NOT NULL,
    checked_at timestamp with time zone,
    vouched_until timestamp with time zone NOT NULL,
    ending boolean DEFAULT false NOT NULL,
    guests jsonb DEFAULT '[]'::jsonb NOT NULL,
    asked bigint DEFAULT 0 NOT NULL,
    answered bigint DEFAULT 0 NOT NULL
);
CREATE TABLE public.log_trims (
    log_epoch bigint NOT NULL,
    through bigint NOT NULL,
    unseen_through bigint NOT NULL
);
CREATE TABLE public.outbox (
    id bigint NOT NULL,
    session_id uuid NOT NULL,
    event text NOT NULL,
    traceparent text
);
ALTER TABLE public.outbox ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME public.outbox_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE public.outbox_relay (
    only_row boolean DEFAULT true NOT NULL,
    log_epoch bigint NOT NULL,
    sequence bigint NOT NULL,
    CONSTRAINT outbox_relay_only_row_check CHECK (only_row)
);
CREATE TABLE public.replicas (
    id text NOT NULL,
    service text NOT NULL,
    host text NOT NULL,
    version text NOT NULL,
    started_at timestamp with time zone DEFAULT now() NOT NULL,
    heard_at timestamp with time zone DEFAULT now() NOT NULL
);
CREATE TABLE public.revocations (
    tenant text NOT NULL,
    user_name text NOT NULL,
    revoked_at timestamp with time zone NOT NULL,
    written_at timestamp with time zone DEFAULT now() NOT NULL
);
CREATE TABLE public.samples (
    at timestamp with time zone NOT NULL,
    links bigint NOT NULL,
    wakes bigint NOT NULL,
    average_wake_ms double precision,
    sandbox_seconds_saved double precision NOT NULL
);
CREATE TABLE public.sandbox_requests (
    id bigint NOT NULL,
    session_id uuid NOT NULL,
    request jsonb NOT NULL,
    answer text,
    answered_at timestamp with time zone,
    traceparent text,
    CONSTRAINT sandbox_requests_check CHECK (((answered_at IS NULL) = (answer IS NULL)))
);
ALTER TABLE public.sandbox_requests ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME public.sandbox_requests_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE public.sandbox_tally (
    status text NOT NULL,
    change bigint NOT NULL
);
CREATE TABLE public.sandboxes (
    session_id uuid NOT NULL,
    template text NOT NULL,
    provider text NOT NULL,
    token text DEFAULT ('hfs_'::text || replace(((gen_random_uuid())::text || (gen_random_uuid())::text), '-'::text, ''::text)) NOT NULL,
    epoch bigint DEFAULT 1 NOT NULL,
    locked_until timestamp with time zone DEFAULT '-infinity'::timestamp with time zone NOT NULL,
    state jsonb NOT NULL,
    status text NOT NULL,
    instance text,
    due_at timestamp with time zone,
    completion text,
    completion_id text,
    engine text,
    status_since timestamp with time zone DEFAULT now() NOT NULL
);
CREATE TABLE public.session_aliases (
    tenant text NOT NULL,
    user_name text NOT NULL,
    alias text NOT NULL,
    session_id uuid NOT NULL
);
CREATE TABLE public.session_trims (
    session_id uuid NOT NULL,
    log_epoch bigint NOT NULL,
    last_event bigint NOT NULL,
    last_without_links bigint NOT NULL
);
CREATE TABLE public.sessions (
    id uuid NOT NULL,
    tenant text NOT NULL,
    user_name text NOT NULL,
    client_type text,
    end_when_gone boolean NOT NULL,
    created_at timestamp with time zone NOT NULL,
    epoch bigint DEFAULT 1 NOT NULL,
    status text NOT NULL,
    grace_until timestamp with time zone,
    ended_at timestamp with time zone,
    end_reason text,
    has_sandbox boolean DEFAULT false NOT NULL,
    has_lobby boolean DEFAULT false NOT NULL,
    CONSTRAINT sessions_check CHECK (((grace_until IS NOT NULL) = (status = 'grace'::text))),
    CONSTRAINT sessions_check1 CHECK (((ended_at IS NOT NULL) = (status = ANY (ARRAY['ended'::text, 'deleted'::text])))),
    CONSTRAINT sessions_check2 CHECK (((end_reason IS NOT NULL) = (ended_at IS NOT NULL))),
    CONSTRAINT sessions_status_check CHECK ((status = ANY (ARRAY['active'::text, 'grace'::text, 'ended'::text, 'deleted'::text])))
);
CREATE TABLE public.tasks (
    id uuid NOT NULL,
    arrival bigint NOT NULL,
    session_id uuid NOT NULL,
    lane text NOT NULL,
    labels jsonb NOT NULL,
    prompt bytea NOT NULL,
    output bytea DEFAULT '\x'::bytea NOT NULL,
    expected text[] NOT NULL,
    epoch bigint DEFAULT 1 NOT NULL,
    locked_until timestamp with time zone DEFAULT '-infinity'::timestamp with time zone NOT NULL,
    state jsonb NOT NULL,
    status text NOT NULL,
    due_at timestamp with time zone,
    traceparent text
);
ALTER TABLE public.tasks ALTER COLUMN arrival ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME public.tasks_arrival_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE public.tool_calls (
    session_id uuid NOT NULL,
    tool text NOT NULL,
    call_id text NOT NULL,
    running_until timestamp with time zone NOT NULL,
    result text
);
CREATE TABLE public.wakes (
    took_ms double precision NOT NULL
);
CREATE TABLE public.wolf_hosts (
    name text NOT NULL,
    health jsonb NOT NULL
);
CREATE TABLE public.wolf_locks (
    host text NOT NULL,
    duty text NOT NULL,
    epoch bigint DEFAULT 1 NOT NULL,
    locked_until timestamp with time zone NOT NULL
);
CREATE TABLE public.wolf_runners (
    host text NOT NULL,
    lobby_id text NOT NULL
);
COPY public._sqlx_migrations (version, description, installed_on, success, checksum, execution_time) FROM stdin;
1	sessions	2026-12-24 23:02:22.649478+00	t	\\x12ae62582bfe454324198a4d0b20cba64d3db7700e5ee95a4af2564ad1ce3d66362383667e9df0c4743003b3f4c55bbb	116124579
2	sandboxes	2026-12-24 23:02:22.767003+00	t	\\x35f486ea79cd4d67ade8cb5fa5ee37e3051c49a54bcf9a30f33c37ccf8cd4b791d606b0b22abebaf1b711b4aeab38a9e	108677267
3	tasks	2026-12-24 23:02:22.876577+00	t	\\xd1e3b7517446ea7ee7207cc14211861c447d65ff3352c6eb4c7436ceb771ebc0070a156b94839598eaaa5c8bcb775f14	130493909
4	apps	2026-12-24 23:02:23.019668+00	t	\\x71368075e500c4501a483327aaa86fec191b48537dfb2627b02d758363f5aa020c847e551bdc1cd9d53e38a69d1d7d70	43943708
5	lobbies	2026-12-24 23:02:23.071587+00	t	\\x12f489ad1ef29bf7e31d0a96e832ea0864ac26edd72decf903f1628cc32a9c6c2a7237e3cc3b3066e2336d22cbdbf389	65046316
6	providers	2026-12-24 23:02:23.140054+00	t	\\xf70c564e1ff3dedd1be121f1ea8e70407caaffee0279d3221447d1a74c697b16b37003d1820c0309d6df984b17bd69f3	32534320
7	operations	2026-12-24 23:02:23.177264+00	t	\\x41a16db420b6b313ba2d78cd042ab7cc44b723465521b5872f8afa576bcc1794dd91a7229b3d9d256a876b3262aa6df7	65706529
8	tally	2026-12-24 23:02:23.246685+00	t	\\x51b69c09fc502342f0656b7bb78586704cbfd9e9c7a30a2610a8e5fbb6b12622d34c237d6034b2159d9af5ae06d6085c	24679400
\.
COPY public.app_registrations (package_name, name, public_url, key_hash, created_at) FROM stdin;
com.example.echo-app	com.example.echo-app	http://127.0.0.1:33897	\\x316d35d2dde4f5e6c8b2fd04461684eda032bd5522032c36fd20610072c8c3dd	2026-12-24 23:02:29.269996+00
\.
COPY public.apps (session_id, package_name, instance, state, traceparent, status, due_at, user_away) FROM stdin;
01a2aa4a-a8c0-775b-9fde-ac3f92103a35	com.example.echo-app	ses_01a2aa4aa8c0775b9fdeac3f92103a35	{"phase": {"name": "grace", "until": "2036-12-24T11:02:29.668694Z"}, "detail": null, "reason": "link_lost", "refused": false, "revision": 3, "webhooks": 1, "in_flight": null, "dormant_at": null, "generation": 0, "package_name": "com.example.echo-app", "resurrections": [], "subscriptions": []}	00-bb56a8692c3a4674fd34205b8dbfd6e9-8cabf32fe930dcf2-01	grace_period	2036-12-24 11:02:29.668694+00	f
\.
COPY public.artifacts (task_id, number, path, content, missing) FROM stdin;
01a2aa4a-a54e-7041-bba6-503fd3119ecc	1	report.txt	\\x746865207265706f7274	\N
\.
COPY public.conversations (session_id, lane, name) FROM stdin;
01a2aa4a-a516-7252-9f16-31205960f3e4	claw	agent:main:holdfast-01a2aa4aa51672529f1631205960f3e4
\.
COPY public.deployment (only_row, id, device_seed, last_reconciliation) FROM stdin;
t	874acaa3c58d	\\x9e2932ec230ed3df064e1bdc7fd1d8e5a561f25d7a3ef99b328b7a00b9898e33	\N
\.
COPY public.gateways (id, term, heard_at, written_off) FROM stdin;
01a2aa4a-9269-76fa-ab81-723e83fe3b9c	0	2026-12-24 23:02:30.094264+00	f
\.
COPY public.holds (session_id, name, until) FROM stdin;
\.
COPY public.idempotency_keys (key, request, outcome, created_at) FROM stdin;
\\x46dabffd7513b706089e2734c4be4118e028310cdf80a21ab46f35f7bfd0c3c8	\\x389789de04c8a4ebc72cbed4aeccaf8a1bca365370706b463e75e269b17d87e9	ses_01a2aa4a995a76a8aa29b7ff3823f3f3	2100-01-01 00:00:00+00
\.
COPY public.ledger (key, entry, uses, created_at) FROM stdin;
\.
COPY public.links (id, session_id, gateway_id, term, status, opening, disconnect, stats, written_at, is_user) FROM stdin;
01a2aa4a-99c1-7579-8f77-3acf84d0d269	01a2aa4a-995a-76a8-aa29-b7ff3823f3f3	01a2aa4a-9269-76fa-ab81-723e83fe3b9c	0	closed	{"id": "lnk_01a2aa4a99c175798f773acf84d0d269", "peer": "client", "user": "ann", "session": "ses_01a2aa4a995a76a8aa29b7ff3823f3f3", "replaces": null, "opened_at": "2026-12-24T23:02:25.473518916Z", "transport": "websocket"}	{"at": "2026-12-24T23:02:25.689472792Z", "code": 1000, "detail": "bye", "reason": "normal_closure"}	{"warning": false, "bytes_in": 0, "bytes_out": 759, "silent_ms": 193, "uptime_ms": 193, "messages_in": 0, "latencies_ms": [], "messages_out": 4, "missed_pings": 0, "average_latency_ms": null}	2026-12-24 23:02:25.774849+00	t
01a2aa4a-a98b-71fd-b8e0-63344588f839	01a2aa4a-a8c0-775b-9fde-ac3f92103a35	01a2aa4a-9269-76fa-ab81-723e83fe3b9c	0	closed	{"id": "lnk_01a2aa4aa98b71fdb8e063344588f839", "peer": "app", "user": "ann", "session": "ses_01a2aa4aa8c0775b9fdeac3f92103a35", "replaces": null, "opened_at": "2026-12-24T23:02:29.515702221Z", "transport": "websocket"}	{"at": "2026-12-24T23:02:29.589647503Z", "code": 1006, "detail": "connection_lost", "reason": "network_error"}	{"warning": false, "bytes_in": 0, "bytes_out": 139, "silent_ms": 73, "uptime_ms": 73, "messages_in": 0, "latencies_ms": [], "messages_out": 1, "missed_pings": 0, "average_latency_ms": null}	2026-12-24 23:02:29.668694+00	f
\.
COPY public.lobbies (session_id, template, host, recipe, epoch, locked_until, state, status, lobby_id, stopped, checked_at, vouched_until, ending, guests, asked, answered) FROM stdin;
\.
COPY public.log_trims (log_epoch, through, unseen_through) FROM stdin;
\.
COPY public.outbox (id, session_id, event, traceparent) FROM stdin;
\.
COPY public.outbox_relay (only_row, log_epoch, sequence) FROM stdin;
t	-1258383485273340244	23
\.
COPY public.revocations (tenant, user_name, revoked_at, written_at) FROM stdin;
default	bob	2026-12-24 23:02:25.332511+00	2100-01-01 00:00:00+00
\.
COPY public.samples (at, links, wakes, average_wake_ms, sandbox_seconds_saved) FROM stdin;
2026-12-24 23:02:00+00	0	0	\N	0
\.
COPY public.sandbox_requests (id, session_id, request, answer, answered_at, traceparent) FROM stdin;
1	01a2aa4a-9c85-70eb-877d-41d2cba56d4b	"wake"	{"Ok":null}	2026-12-24 23:02:26.476148+00	00-0fca2803dae04adcda7078be8c4744bd-a8c00f794a9aea71-01
2	01a2aa4a-9c85-70eb-877d-41d2cba56d4b	"pause"	{"Ok":null}	2026-12-24 23:02:27.037385+00	00-296a7fcc542b4c7337d47f45a450d4a4-44223740d45149bc-01
3	01a2aa4a-a1ce-75d1-b936-0de304dd6962	"wake"	{"Ok":null}	2026-12-24 23:02:27.736567+00	00-0b788d85162a0fbebfbb4ee0a4fd4e7a-a546386ea064927b-01
4	01a2aa4a-a1ce-75d1-b936-0de304dd6962	"pause"	{"Ok":null}	2026-12-24 23:02:28.085201+00	00-e1dcbf737b446aa4d3c0fbc7b4b13b6e-82a1ce8618e20ac9-01
\.
COPY public.sandbox_tally (status, change) FROM stdin;
starting	1
starting	-1
running	1
running	-1
pausing	1
pausing	-1
paused	1
starting	1
starting	-1
running	1
running	-1
pausing	1
pausing	-1
paused	1
\.
COPY public.sandboxes (session_id, template, provider, token, epoch, locked_until, state, status, instance, due_at, completion, completion_id, engine, status_since) FROM stdin;
01a2aa4a-9c85-70eb-877d-41d2cba56d4b	saved	process	hfs_733f3a7f44014f02979df46c6413895fc487f5376c8a4ab59753859d0eb49cf9	5	-infinity	{"run": {"since": "2026-12-24T23:02:26.382075573Z", "restored": "nothing", "endpoints": {"web": "127.0.0.1:11000"}, "expires_at": null}, "error": null, "phase": {"name": "resting", "rest": {"paused": {"since": "2026-12-24T23:02:26.798677437Z", "method": "filesystem", "reason": "requested"}}}, "serving": false, "failures": 0, "instance": null, "snapshot": 2, "leftovers": [], "last_serial": 2, "memory_until": null, "tidy_not_before": null, "sleep_not_before": null, "snapshot_is_behind": false}	paused	\N	\N	\N	\N	\N	2026-12-24 23:02:27.037385+00
01a2aa4a-a1ce-75d1-b936-0de304dd6962	frozen	process	hfs_c175a240757042d687402b388e6d420b826cefb4b4bb4793bd45908bc156e1d6	5	-infinity	{"run": {"since": "2026-12-24T23:02:27.695265286Z", "restored": "nothing", "endpoints": {"web": "127.0.0.1:11008"}, "expires_at": null}, "error": null, "phase": {"name": "resting", "rest": {"paused": {"since": "2026-12-24T23:02:28.076095715Z", "method": "pause", "reason": "requested"}}}, "serving": false, "failures": 0, "instance": 1, "snapshot": null, "leftovers": [], "last_serial": 2, "memory_until": null, "tidy_not_before": null, "sleep_not_before": null, "snapshot_is_behind": false}	paused	01a2aa4aa1ce75d1b9360de304dd6962-1	\N	\N	\N	\N	2026-12-24 23:02:28.085201+00
\.
COPY public.session_aliases (tenant, user_name, alias, session_id) FROM stdin;
\.
COPY public.session_trims (session_id, log_epoch, last_event, last_without_links) FROM stdin;
\.
COPY public.sessions (id, tenant, user_name, client_type, end_when_gone, created_at, epoch, status, grace_until, ended_at, end_reason, has_sandbox, has_lobby) FROM stdin;
01a2aa4a-995a-76a8-aa29-b7ff3823f3f3	default	ann	web	f	2026-12-24 23:02:25.379873+00	1	active	\N	\N	\N	f	f
01a2aa4a-9c85-70eb-877d-41d2cba56d4b	default	ann	\N	f	2026-12-24 23:02:26.185595+00	1	active	\N	\N	\N	t	f
01a2aa4a-a1ce-75d1-b936-0de304dd6962	default	ann	\N	f	2026-12-24 23:02:27.537474+00	1	active	\N	\N	\N	t	f
01a2aa4a-a516-7252-9f16-31205960f3e4	default	ann	\N	f	2026-12-24 23:02:28.388487+00	1	active	\N	\N	\N	f	f
01a2aa4a-a8c0-775b-9fde-ac3f92103a35	default	ann	\N	f	2026-12-24 23:02:29.31591+00	1	active	\N	\N	\N	f	f
\.
COPY public.tasks (id, arrival, session_id, lane, labels, prompt, output, expected, epoch, locked_until, state, status, due_at, traceparent) FROM stdin;
01a2aa4a-a54e-7041-bba6-503fd3119ecc	1	01a2aa4a-a516-7252-9f16-31205960f3e4	claw	{}	\\x77726974652061207265706f7274	\\x4974206973207772697474656e20f09f9880	{report.txt}	3	-infinity	{"id": "tsk_01a2aa4aa54e7041bba6503fd3119ecc", "run": {"tools": {}, "trouble": null, "heard_at": "2026-12-24T23:02:29.045085Z", "started_at": "2026-12-24T23:02:28.435707Z", "accepted_at": "2026-12-24T23:02:28.942499Z", "conversation": "agent:main:holdfast-01a2aa4aa51672529f1631205960f3e4"}, "limits": {"budget": {"secs": 3600, "nanos": 0}, "silence": {"secs": 600, "nanos": 0}, "queue_wait": {"secs": 600, "nanos": 0}}, "outcome": {"at": "2026-12-24T23:02:29.045085Z", "code": null, "message": null}, "position": null, "released": true, "created_at": "2026-12-24T23:02:28.435707Z"}	completed	\N	00-434c4f609124a6f035dfece8531597d2-74a407c4f887f7c2-01
\.
COPY public.tool_calls (session_id, tool, call_id, running_until, result) FROM stdin;
\.
COPY public.wakes (took_ms) FROM stdin;
\.
COPY public.wolf_hosts (name, health) FROM stdin;
\.
COPY public.wolf_locks (host, duty, epoch, locked_until) FROM stdin;
\.
COPY public.wolf_runners (host, lobby_id) FROM stdin;
\.
SELECT pg_catalog.setval('public.outbox_id_seq', 20, true);
SELECT pg_catalog.setval('public.sandbox_requests_id_seq', 4, true);
SELECT pg_catalog.setval('public.tasks_arrival_seq', 1, true);
ALTER TABLE ONLY public._sqlx_migrations
    ADD CONSTRAINT _sqlx_migrations_pkey PRIMARY KEY (version);
ALTER TABLE ONLY public.app_registrations
    ADD CONSTRAINT app_registrations_pkey PRIMARY KEY (package_name);
ALTER TABLE ONLY public.apps
    ADD CONSTRAINT apps_pkey PRIMARY KEY (session_id, package_name);
ALTER TABLE ONLY public.artifacts
    ADD CONSTRAINT artifacts_pkey PRIMARY KEY (task_id, number);
ALTER TABLE ONLY public.conversations
    ADD CONSTRAINT conversations_pkey PRIMARY KEY (session_id, lane);
ALTER TABLE ONLY public.deployment
    ADD CONSTRAINT deployment_pkey PRIMARY KEY (only_row);
ALTER TABLE ONLY public.gateways
    ADD CONSTRAINT gateways_pkey PRIMARY KEY (id, term);
ALTER TABLE ONLY public.holds
    ADD CONSTRAINT holds_pkey PRIMARY KEY (session_id, name);
ALTER TABLE ONLY public.idempotency_keys
    ADD CONSTRAINT idempotency_keys_pkey PRIMARY KEY (key);
ALTER TABLE ONLY public.ledger
    ADD CONSTRAINT ledger_pkey PRIMARY KEY (key);
ALTER TABLE ONLY public.links
    ADD CONSTRAINT links_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.lobbies
    ADD CONSTRAINT lobbies_pkey PRIMARY KEY (session_id);
ALTER TABLE ONLY public.log_trims
    ADD CONSTRAINT log_trims_pkey PRIMARY KEY (log_epoch);
ALTER TABLE ONLY public.outbox
    ADD CONSTRAINT outbox_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.outbox_relay
    ADD CONSTRAINT outbox_relay_pkey PRIMARY KEY (only_row);
ALTER TABLE ONLY public.replicas
    ADD CONSTRAINT replicas_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.revocations
    ADD CONSTRAINT revocations_pkey PRIMARY KEY (tenant, user_name);
ALTER TABLE ONLY public.samples
    ADD CONSTRAINT samples_pkey PRIMARY KEY (at);
ALTER TABLE ONLY public.sandbox_requests
    ADD CONSTRAINT sandbox_requests_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.sandboxes
    ADD CONSTRAINT sandboxes_pkey PRIMARY KEY (session_id);
ALTER TABLE ONLY public.session_aliases
    ADD CONSTRAINT session_aliases_pkey PRIMARY KEY (tenant, user_name, alias);
ALTER TABLE ONLY public.session_trims
    ADD CONSTRAINT session_trims_pkey PRIMARY KEY (session_id, log_epoch);
ALTER TABLE ONLY public.sessions
    ADD CONSTRAINT sessions_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.tasks
    ADD CONSTRAINT tasks_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.tool_calls
    ADD CONSTRAINT tool_calls_pkey PRIMARY KEY (session_id, tool, call_id);
ALTER TABLE ONLY public.wolf_hosts
    ADD CONSTRAINT wolf_hosts_pkey PRIMARY KEY (name);
ALTER TABLE ONLY public.wolf_locks
    ADD CONSTRAINT wolf_locks_pkey PRIMARY KEY (host, duty);
ALTER TABLE ONLY public.wolf_runners
    ADD CONSTRAINT wolf_runners_pkey PRIMARY KEY (host, lobby_id);
CREATE INDEX apps_by_instance ON public.apps USING btree (package_name, instance);
CREATE INDEX apps_due ON public.apps USING btree (due_at) WHERE (due_at IS NOT NULL);
CREATE INDEX idempotency_keys_by_age ON public.idempotency_keys USING btree (created_at);
CREATE INDEX ledger_by_use ON public.ledger USING gin (uses);
CREATE INDEX links_by_session ON public.links USING btree (session_id, id);
CREATE INDEX links_closed ON public.links USING btree (written_at) WHERE (status <> 'open'::text);
CREATE INDEX links_open_by_gateway ON public.links USING btree (gateway_id, term) WHERE (status = 'open'::text);
CREATE INDEX links_open_by_session ON public.links USING btree (session_id) WHERE (status = 'open'::text);
CREATE INDEX lobbies_live ON public.lobbies USING btree (host, session_id) WHERE (NOT stopped);
CREATE UNIQUE INDEX lobbies_one_session_each ON public.lobbies USING btree (host, lobby_id) WHERE (NOT stopped);
CREATE INDEX revocations_by_age ON public.revocations USING btree (written_at);
CREATE INDEX sandbox_requests_answered ON public.sandbox_requests USING btree (answered_at) WHERE (answered_at IS NOT NULL);
CREATE INDEX sandbox_requests_by_session ON public.sandbox_requests USING btree (session_id, id);
CREATE INDEX sandbox_requests_waiting ON public.sandbox_requests USING btree (session_id, id) WHERE (answer IS NULL);
CREATE INDEX sandboxes_awake ON public.sandboxes USING btree (session_id) WHERE (status <> ALL (ARRAY['paused'::text, 'stopped'::text]));
CREATE INDEX sandboxes_by_engine ON public.sandboxes USING btree (engine, status) WHERE (engine IS NOT NULL);
CREATE INDEX sandboxes_due ON public.sandboxes USING btree (due_at) WHERE (due_at IS NOT NULL);
CREATE INDEX session_aliases_by_session ON public.session_aliases USING btree (session_id);
CREATE INDEX sessions_by_owner ON public.sessions USING btree (tenant, user_name, id);
CREATE INDEX sessions_by_tenant ON public.sessions USING btree (tenant, id);
CREATE INDEX sessions_in_grace ON public.sessions USING btree (grace_until) WHERE (grace_until IS NOT NULL);
CREATE INDEX sessions_over ON public.sessions USING btree (ended_at) WHERE (ended_at IS NOT NULL);
CREATE INDEX tasks_by_label ON public.tasks USING gin (labels jsonb_path_ops) WHERE (labels <> '{}'::jsonb);
CREATE INDEX tasks_by_session ON public.tasks USING btree (session_id, id);
CREATE INDEX tasks_in_lane ON public.tasks USING btree (lane, arrival) WHERE (due_at IS NOT NULL);
CREATE INDEX tasks_of_session_in_lane ON public.tasks USING btree (session_id, arrival) WHERE (due_at IS NOT NULL);
CREATE UNIQUE INDEX tasks_one_at_a_time ON public.tasks USING btree (session_id) WHERE (status = 'running'::text);
CREATE INDEX tool_calls_by_age ON public.tool_calls USING btree (running_until);
CREATE TRIGGER tally AFTER INSERT OR DELETE OR UPDATE OF status ON public.sandboxes FOR EACH ROW EXECUTE FUNCTION public.tally_sandbox();
ALTER TABLE ONLY public.apps
    ADD CONSTRAINT apps_session_id_fkey FOREIGN KEY (session_id) REFERENCES public.sessions(id) ON DELETE CASCADE;
ALTER TABLE ONLY public.artifacts
    ADD CONSTRAINT artifacts_task_id_fkey FOREIGN KEY (task_id) REFERENCES public.tasks(id) ON DELETE CASCADE;
ALTER TABLE ONLY public.conversations
    ADD CONSTRAINT conversations_session_id_fkey FOREIGN KEY (session_id) REFERENCES public.sessions(id) ON DELETE CASCADE;
ALTER TABLE ONLY public.holds
    ADD CONSTRAINT holds_session_id_fkey FOREIGN KEY (session_id) REFERENCES public.sandboxes(session_id) ON DELETE CASCADE;
ALTER TABLE ONLY public.links
    ADD CONSTRAINT links_session_id_fkey FOREIGN KEY (session_id) REFERENCES public.sessions(id) ON DELETE CASCADE;
ALTER TABLE ONLY public.lobbies
    ADD CONSTRAINT lobbies_session_id_fkey FOREIGN KEY (session_id) REFERENCES public.sessions(id) ON DELETE CASCADE;
ALTER TABLE ONLY public.sandbox_requests
    ADD CONSTRAINT sandbox_requests_session_id_fkey FOREIGN KEY (session_id) REFERENCES public.sandboxes(session_id) ON DELETE CASCADE;
ALTER TABLE ONLY public.sandboxes
    ADD CONSTRAINT sandboxes_session_id_fkey FOREIGN KEY (session_id) REFERENCES public.sessions(id) ON DELETE CASCADE;
ALTER TABLE ONLY public.session_aliases
    ADD CONSTRAINT session_aliases_session_id_fkey FOREIGN KEY (session_id) REFERENCES public.sessions(id) ON DELETE CASCADE DEFERRABLE INITIALLY DEFERRED;
ALTER TABLE ONLY public.session_trims
    ADD CONSTRAINT session_trims_session_id_fkey FOREIGN KEY (session_id) REFERENCES public.sessions(id) ON DELETE CASCADE;
ALTER TABLE ONLY public.tasks
    ADD CONSTRAINT tasks_session_id_fkey FOREIGN KEY (session_id) REFERENCES public.sessions(id) ON DELETE CASCADE;
ALTER TABLE ONLY public.tool_calls
    ADD CONSTRAINT tool_calls_session_id_fkey FOREIGN KEY (session_id) REFERENCES public.sandboxes(session_id) ON DELETE CASCADE;
